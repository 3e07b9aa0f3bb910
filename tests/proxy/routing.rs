//! Which upstream a request reaches, with what path, and what credlane answers when it reaches none.

use http::Version;

use crate::support::*;

#[test]
fn the_prefix_is_replaced_by_the_upstreams_base_path() {
    let upstream = Upstream::ok();
    let routes = [("bare", ""), ("base", "/api/v1"), ("slash", "/api/v1/")];
    let proxy = Proxy::start(&routes.map(|(name, base)| route(name, &format!("{}{base}", upstream.url), "")).concat());
    for (asked, reached) in [
        ("/bare/items/7?full=1", "/items/7?full=1"),
        ("/bare", "/"),
        ("/bare?full=1", "/?full=1"),
        ("/base/items/", "/api/v1/items/"),
        ("/base", "/api/v1"),
        ("/base/", "/api/v1/"),
        ("/base?full=1", "/api/v1?full=1"),
        ("/slash/items", "/api/v1/items"),
    ] {
        proxy.get(asked).assert_status(200);
        assert_eq!(upstream.last().url, format!("{}{reached}", upstream.url), "{asked}");
    }
}

#[test]
fn the_longest_prefix_of_whole_segments_wins() {
    let upstream = Upstream::ok();
    let at = |name, path| route(name, &format!("{}/{name}", upstream.url), "") + &format!("path = '{path}'\n");
    let proxy = Proxy::start(&[at("short", "/api"), at("root", "/"), at("long", "/api/v2")].concat());
    for (asked, reached) in [
        ("/api/v2/x", "/long/x"),
        ("/api/v2", "/long"),
        ("/api/v22/x", "/short/v22/x"),
        ("/apis", "/root/apis"),
        ("/short/x", "/root/short/x"),
    ] {
        proxy.get(asked).assert_status(200);
        assert_eq!(upstream.last().target, reached, "{asked}");
    }
}

#[test]
fn a_route_with_a_host_matches_that_host_alone_in_any_case_and_with_any_port() {
    let upstream = Upstream::ok();
    let proxy = Proxy::start(&(route("v", &upstream.url, "") + "host = 'billing.example.com'"));
    for host in ["billing.example.com", "Billing.Example.COM:8080"] {
        proxy.call("GET", "/invoices").header("host", host).send().assert_status(200);
        assert_eq!(upstream.last().url, format!("{}/invoices", upstream.url));
    }
    proxy.get("/invoices").assert_own(404);
    proxy.get("/v/invoices").assert_own(404);
}

#[test]
fn one_path_leads_to_different_upstreams_by_host() {
    let (named, other) = (Upstream::ok(), Upstream::ok());
    let config = [route("api", &other.url, ""), route("named", &named.url, ""), "host = 'eu'\npath = '/api'".into()];
    let proxy = Proxy::start(&config.concat());
    proxy.call("GET", "/api/a").header("host", "eu").send().assert_status(200);
    proxy.call("GET", "/api/b").header("host", "us").send().assert_status(200);
    assert_eq!((named.last().path(), other.last().path()), ("/a", "/b"));
}

#[test]
fn a_route_with_its_own_port_is_there_alone_and_nowhere_else() {
    let (own, shared) = (Upstream::ok(), Upstream::ok());
    let config = route("shared", &shared.url, "") + &route("own", &own.url, "") + "listen = '127.0.0.1:0'";
    let proxy = Proxy::start(&config);
    Call::new("GET", &format!("http://{}/shared/x", proxy.listener("own"))).send().assert_status(200);
    assert_eq!(own.last().target, "/shared/x");
    proxy.get("/own/x").assert_own(404);
    proxy.get("/x").assert_own(404);
    assert_eq!((own.seen().len(), shared.seen().len()), (1, 0));
}

#[test]
fn routes_can_share_a_named_credential() {
    let upstream = Upstream::ok();
    let shares = |name| route(name, &upstream.url, "") + "auth = 'team'\n";
    let credential = "[credentials.team]\ntype = 'bearer'\ntoken = 'the-team-token'\n";
    let proxy = Proxy::start(&[credential, &shares("a"), &shares("b"), &route("open", &upstream.url, "")].concat());
    for (target, token) in [("/a/x", "the-team-token"), ("/b/x", "the-team-token"), ("/open/x", "")] {
        proxy.get(target).assert_status(200);
        assert_eq!(upstream.last().bearer(), token);
    }
}

#[test]
fn fixed_changes_set_and_remove_headers_and_remove_parameters() {
    let upstream = Upstream::ok();
    let changes = "headers.X-Tenant = '{{ acme }}'\nremove_headers = ['X-Debug']\nremove_query = ['debug']";
    let proxy = Proxy::start(&(route("v", &upstream.url, "") + changes));
    let call = proxy.call("GET", "/v/x?a=%2f&debug=1&b=+&DEBUG&debugging=1").header("x-kept", "yes");
    call.header("x-tenant", "mine").header("x-debug", "1").header("x-debug", "2").send().assert_status(200);
    let sent = upstream.last();
    assert_eq!(sent.target, "/x?a=%2f&b=+&debugging=1");
    assert_eq!(["x-tenant", "x-debug", "x-kept"].map(|name| sent.header(name)), ["{{ acme }}", "", "yes"]);
}

#[test]
fn own_replies_are_marked_and_the_upstream_hears_nothing() {
    let upstream = Upstream::ok();
    let proxy = Proxy::start(&(route("v", &upstream.url, "") + "allow = ['GET /**']\ndeny = ['/admin/**']"));
    for (method, target, status) in
        [("GET", "/vx", 404), ("GET", "/v/a/../b", 400), ("GET", "/v/admin/users", 403), ("DELETE", "/v/x", 403)]
    {
        let problem = proxy.call(method, target).send().assert_own(status).json();
        assert!(problem["detail"].as_str().is_some_and(|detail| detail.len() > 10), "{problem}");
    }
    assert_eq!(upstream.seen().len(), 0);
}

#[test]
fn the_upstreams_errors_pass_unmarked_and_are_not_retried() {
    let upstream = Upstream::start(|request| Reply::new(request.path()[1..].parse().unwrap(), "its own words"));
    let proxy = Proxy::start(&route("v", &upstream.url, "type = 'bearer', token = 'a-fixed-token'"));
    for status in [401, 404, 429, 502, 503] {
        let reply = proxy.get(&format!("/v/{status}"));
        assert_eq!((reply.status, reply.text()), (status, "its own words".into()));
        assert_eq!(reply.header("proxy-status"), "");
    }
    assert_eq!(upstream.seen().len(), 5);
}

#[test]
fn an_upstream_that_refuses_or_hangs_up_is_a_502_and_a_slow_one_a_504() {
    let (_port, closed) = closed_port();
    let (gate, rude) = (Gate::default(), Upstream::start(|_| Reply::hang_up()));
    let slow = Upstream::start(gate.before(|_| Reply::ok()));
    let closed_url = format!("http://{closed}");
    let routes = [route("closed", &closed_url, ""), route("rude", &rude.url, ""), route("slow", &slow.url, "")];
    let proxy = Proxy::start(&(routes.concat() + "timeout = 1"));
    assert_contains(&proxy.get("/closed/x").assert_own(502).text(), "refused");
    proxy.get("/rude/x").assert_own(502);
    assert_contains(&proxy.get("/slow/x").assert_own(504).header("proxy-status"), "timeout");
    gate.open();
}

#[test]
fn an_upstream_is_reached_over_tls_on_one_pooled_connection() {
    let ca = Ca::new();
    for (protocol, version) in [("http/1.1", Version::HTTP_11), ("h2", Version::HTTP_2)] {
        let upstream = Upstream::over(ca.transport(&[protocol]), |_| Reply::ok());
        let config = route("v", &upstream.url, "type = 'bearer', token = 'a-fixed-token'") + "tls.ca = 'ca.pem'";
        let proxy = Proxy::with(&config).file("ca.pem", ca.pem()).start();
        let mut caller = proxy.raw();
        for _ in 0..5 {
            caller.get("/v/x").assert_status(200);
            let sent = upstream.last();
            assert_eq!((sent.version, sent.connection, sent.bearer()), (version, 0, "a-fixed-token".into()));
        }
    }
}

#[test]
fn no_credential_goes_to_an_upstream_whose_certificate_is_untrusted_or_for_another_name() {
    let ca = Ca::new();
    let untrusted = Upstream::over(Ca::new().transport(&["http/1.1"]), |_| Reply::ok());
    let misnamed = Upstream::over(ca.transport_as(&["other.example.com"], &["http/1.1"]), |_| Reply::ok());
    for upstream in [untrusted, misnamed] {
        let config = route("v", &upstream.url, "type = 'bearer', token = 'a-fixed-token'") + "tls.ca = 'ca.pem'";
        let proxy = Proxy::with(&config).file("ca.pem", ca.pem()).start();
        assert_contains(&proxy.get("/v/x").assert_own(502).text(), "certificate");
        assert_eq!(upstream.seen().len(), 0);
    }
}
