//! credlane as a forward proxy: absolute URLs, CONNECT, `forward.pass` and the stand-in token.

use std::os::unix::fs::PermissionsExt;

use crate::support::*;

const CA_DIR: &str = "forward.ca_dir = \"ca\"\n";
const CALLERS: &str = "callers.one.token = \"token-of-one\"\ncallers.two.token = \"token-of-two\"\n";

fn bearer(name: &str, upstream: &str) -> String {
    route(name, upstream, &format!("type = \"bearer\", token = \"key-of-{name}\""))
}

fn authority(upstream: &Upstream) -> &str {
    upstream.url.split_once("://").unwrap().1
}

fn showing(token: &str) -> String {
    format!("Proxy-Authorization: {}\r\n", basic("anyone", token))
}

/// An upstream over TLS, and a proxy that has the route `api` to it after `top`.
fn over_tls(top: &str) -> (Upstream, Proxy) {
    let ca = Ca::new();
    let upstream = Upstream::over(ca.transport(&["h2", "http/1.1"]), |_| Reply::ok());
    let config = format!("{top}{}tls.ca = \"upstream.pem\"\n", bearer("api", &format!("{}/v1", upstream.url)));
    (upstream, Proxy::with(&config).file("upstream.pem", ca.pem()).start())
}

fn absolute(proxy: &Proxy, method: &str, url: &str, headers: &str) -> Response {
    proxy.raw().send(format!("{method} {url} HTTP/1.1\r\nHost: other.example\r\n{headers}\r\n")).response()
}

fn connect(proxy: &Proxy, authority: &str, headers: &str) -> (Response, Raw) {
    let mut raw = proxy.raw();
    (raw.send(format!("CONNECT {authority} HTTP/1.1\r\nHost: {authority}\r\n{headers}\r\n")).response(), raw)
}

#[track_caller]
fn tunnel(proxy: &Proxy, upstream: &Upstream, headers: &str) -> Raw {
    let (reply, raw) = connect(proxy, authority(upstream), headers);
    reply.assert_status(200);
    raw
}

/// A call that trusts the proxy's CA alone, through a tunnel to `upstream`.
fn intercepted(proxy: &Proxy, upstream: &Upstream, method: &str, url: &str) -> Call {
    let ca = std::fs::read_to_string(proxy.folder.path("ca/ca.pem")).unwrap();
    Call::new(method, url).trust(&ca).over(tunnel(proxy, upstream, "").socket)
}

fn get_inside(tunnel: &mut Raw, host: &str, path: &str) -> Response {
    tunnel.send(format!("GET {path} HTTP/1.1\r\nHost: {host}\r\n\r\n")).response()
}

#[test]
fn an_absolute_url_picks_the_route_with_the_longest_upstream_path() {
    let upstream = Upstream::ok();
    let url = &upstream.url;
    let proxy = Proxy::start(&(bearer("short", &format!("{url}/v1")) + &bearer("long", &format!("{url}/v1/admin"))));
    for (target, name) in
        [("/v1", "short"), ("/v1/admins?a=%2f", "short"), ("/v1/admin/", "long"), ("/v1/admin?a", "long")]
    {
        absolute(&proxy, "GET", &format!("{url}{target}"), "Authorization: Bearer dummy\r\n").assert_status(200);
        let seen = upstream.last();
        assert_eq!((&*seen.target, seen.bearer()), (target, format!("key-of-{name}")));
        assert_eq!(seen.header("host"), authority(&upstream));
    }
    absolute(&proxy, "GET", &format!("{url}/v10"), "").assert_own(403);
    absolute(&proxy, "GET", &format!("{url}/v1/../secret"), "").assert_own(400);
    assert_eq!(upstream.seen().len(), 4);
}

#[test]
fn a_tie_is_refused_even_where_the_host_would_pass() {
    let upstream = Upstream::ok();
    let pass = format!("forward.pass = [\"{}\"]\n", authority(&upstream));
    let proxy = Proxy::start(&(pass + &bearer("a", &upstream.url) + &bearer("b", &upstream.url)));
    assert_contains(
        &absolute(&proxy, "GET", &format!("{}/x", upstream.url), "").assert_own(403).text(),
        "several routes",
    );
    assert!(upstream.seen().is_empty());
}

#[test]
fn an_http_url_picks_an_https_upstream_and_never_the_other_way_round() {
    let (upstream, proxy) = over_tls("");
    upstream.answer({
        let next = format!("{}/v1/next", upstream.url);
        move |_| Reply::new(302, "").header("location", &next)
    });
    let reply = absolute(&proxy, "GET", &format!("http://{}/v1/x", authority(&upstream)), "");
    assert_eq!(reply.assert_status(302).header("location"), format!("http://{}/v1/next", authority(&upstream)));
    assert_eq!(upstream.last().bearer(), "key-of-api");

    let plain = Upstream::ok();
    let proxy = Proxy::start(&bearer("api", &plain.url));
    absolute(&proxy, "GET", &format!("https://{}/x", authority(&plain)), "").assert_own(403);
}

#[test]
fn an_absolute_url_of_the_proxy_itself_is_an_ordinary_request() {
    let upstream = Upstream::ok();
    let proxy = Proxy::start(&bearer("api", &upstream.url));
    absolute(&proxy, "GET", &proxy.url("/api/x"), "").assert_status(200);
    assert_eq!(upstream.last().target, "/x");
}

#[test]
fn malformed_destinations_are_bad_requests() {
    let upstream = Upstream::ok();
    let proxy = Proxy::start(&(CA_DIR.to_owned() + &bearer("api", &upstream.url)));
    absolute(&proxy, "GET", &format!("ftp://{}/x", authority(&upstream)), "").assert_own(400);
    absolute(&proxy, "GET", &format!("http://user:password@{}/x", authority(&upstream)), "").assert_own(400);
    for target in ["127.0.0.1", "127.0.0.1:99999", "/path"] {
        proxy.raw().send(format!("CONNECT {target} HTTP/1.1\r\nHost: localhost\r\n\r\n")).response().assert_status(400);
    }
    assert!(upstream.seen().is_empty());
}

#[test]
fn a_routed_host_is_intercepted_over_http_1_and_2() {
    let (upstream, proxy) = over_tls(CA_DIR);
    let url = format!("{}/v1/items?a=1", upstream.url);
    let body = "0123456789".repeat(200_000);
    for http2 in [false, true] {
        let call = intercepted(&proxy, &upstream, "POST", &url).header("authorization", "Bearer dummy").body(&body);
        let reply = if http2 { call.http2() } else { call }.send();
        assert_eq!(reply.assert_status(200).version == http::Version::HTTP_2, http2);
        let seen = upstream.last();
        assert_eq!((&*seen.target, &*seen.bearer()), ("/v1/items?a=1", "key-of-api"));
        assert!(seen.text() == body);
    }
    intercepted(&proxy, &upstream, "GET", &format!("{}/v2", upstream.url)).send().assert_own(403);
}

#[test]
fn the_ca_is_private_and_outlives_a_restart() {
    let config = CA_DIR.to_owned() + &bearer("api", &Upstream::ok().url);
    let mut proxy = Proxy::start(&config);
    assert_eq!(proxy.folder.path("ca/ca.key").metadata().unwrap().permissions().mode() & 0o777, 0o600);
    let made = std::fs::read(proxy.folder.path("ca/ca.pem")).unwrap();
    proxy.stop();
    let again = Proxy::with(&config).folder(&proxy.folder).start();
    assert_eq!(std::fs::read(again.folder.path("ca/ca.pem")).unwrap(), made);
}

#[test]
fn without_a_ca_a_routed_host_is_refused_with_the_key_to_set() {
    let (upstream, proxy) = over_tls("");
    assert_contains(&connect(&proxy, authority(&upstream), "").0.assert_own(403).text(), "forward.ca_dir");
}

#[test]
fn a_request_inside_a_tunnel_cannot_pick_another_hosts_route() {
    let (first, second) = (Upstream::ok(), Upstream::ok());
    let other = format!("localhost:{}", second.port);
    let by_host = bearer("named", &second.url) + "host = \"localhost\"\n";
    let config =
        CA_DIR.to_owned() + &bearer("first", &first.url) + &bearer("second", &format!("http://{other}")) + &by_host;
    let proxy = Proxy::start(&config);
    let mut raw = tunnel(&proxy, &first, "");
    get_inside(&mut raw, &other, "/x").assert_own(403);
    get_inside(&mut raw, authority(&first), &format!("http://{other}/x")).assert_own(403);
    // Neither another port of the same host nor another route's prefix leads anywhere else.
    get_inside(&mut raw, authority(&second), "/second/x").assert_status(200);
    assert_eq!((&*first.last().target, &*first.last().bearer()), ("/second/x", "key-of-first"));
    raw.send(format!("CONNECT {} HTTP/1.1\r\nHost: x\r\n\r\n", authority(&second))).response().assert_own(403);
    assert!(second.seen().is_empty());
}

#[test]
fn a_routes_rules_hold_for_forwarded_requests() {
    let upstream = Upstream::ok();
    let pass = format!("{CA_DIR}forward.pass = [\"{}\"]\n", authority(&upstream));
    let proxy = Proxy::start(&(pass + &bearer("api", &format!("{}/v1", upstream.url)) + "deny = [\"/admin/**\"]\n"));
    absolute(&proxy, "GET", &format!("{}/v1/admin/x", upstream.url), "").assert_own(403);
    get_inside(&mut tunnel(&proxy, &upstream, ""), authority(&upstream), "/v1/%41dmin/x").assert_own(403);
    absolute(&proxy, "TRACE", &format!("{}/v1/x", upstream.url), "").assert_own(403);
    assert!(upstream.seen().is_empty());
}

#[test]
fn a_caller_must_be_known_and_its_token_is_never_forwarded() {
    let (routed, passed) = (Upstream::ok(), Upstream::ok());
    let top = format!("{CA_DIR}{CALLERS}forward.pass = [\"{}\"]\n", authority(&passed));
    let proxy = Proxy::start(&(top + &bearer("api", &routed.url) + "callers = [\"one\"]\n"));
    for upstream in [&routed, &passed] {
        for headers in [String::new(), showing("wrong")] {
            let (reply, _) = connect(&proxy, authority(upstream), &headers);
            assert!(reply.assert_own(407).header("proxy-authenticate").starts_with("Basic "));
            absolute(&proxy, "GET", &upstream.url, &headers).assert_own(407);
        }
        for headers in [showing("token-of-one"), "Authorization: Bearer token-of-one\r\n".into()] {
            absolute(&proxy, "GET", &upstream.url, &headers).assert_status(200);
            assert_eq!(upstream.last().header("proxy-authorization"), "");
            assert_lacks(&upstream.last().header("authorization"), "token-of-one");
        }
    }
    get_inside(&mut tunnel(&proxy, &routed, &showing("token-of-one")), authority(&routed), "/").assert_status(200);
    get_inside(&mut tunnel(&proxy, &routed, &showing("token-of-two")), authority(&routed), "/").assert_own(403);
}

#[test]
fn a_reload_reaches_into_an_open_tunnel() {
    let upstream = Upstream::ok();
    let config = format!("{CA_DIR}{CALLERS}{}", bearer("api", &upstream.url));
    let proxy = Proxy::start(&config);
    let mut raw = tunnel(&proxy, &upstream, &showing("token-of-one"));
    let mut get = || get_inside(&mut raw, authority(&upstream), "/").status;
    proxy.configure(&config.replace("key-of-api", "a-newer-key"));
    wait_for("the new key", || get() == 200 && upstream.last().bearer() == "a-newer-key");
    proxy.configure(&config.replace("token-of-one", "a-newer-token"));
    wait_for("the caller to be withdrawn", || get() == 407);
}

#[test]
fn a_passed_host_is_tunnelled_untouched_and_any_other_is_refused() {
    let ca = Ca::new();
    let (passed, other) = (Upstream::over(ca.transport(&["http/1.1"]), |_| Reply::ok()), Upstream::ok());
    let proxy = Proxy::start(&format!("{CA_DIR}forward.pass = [\"{}\"]\n", authority(&passed)));
    let call = Call::new("GET", &format!("{}/x", passed.url)).trust(&ca.pem()).header("authorization", "Bearer own");
    call.over(tunnel(&proxy, &passed, "").socket).send().assert_status(200);
    assert_eq!(passed.last().bearer(), "own");

    connect(&proxy, authority(&other), "").0.assert_own(403);
    absolute(&proxy, "GET", &other.url, "").assert_own(403);
    assert!(other.seen().is_empty());
}

#[test]
fn bytes_sent_along_with_a_connect_are_not_lost() {
    let (routed, passed) = (Upstream::ok(), Upstream::ok());
    let top = format!("{CA_DIR}forward.pass = [\"{}\"]\n", authority(&passed));
    let proxy = Proxy::start(&(top + &bearer("api", &routed.url)));
    for host in [authority(&routed), authority(&passed)] {
        let mut raw = proxy.raw();
        raw.send(format!("CONNECT {host} HTTP/1.0\r\n\r\nGET /early HTTP/1.1\r\nHost: {host}\r\n\r\n"));
        raw.head().assert_status(200);
        raw.response().assert_status(200);
    }
    assert_eq!((routed.calls("/early").len(), passed.calls("/early").len()), (1, 1));
}

#[test]
fn a_passed_request_names_the_host_that_was_judged_and_gets_no_credential() {
    let upstream = Upstream::start(|request| Reply::new(201, request.text()));
    let pass = format!("{CA_DIR}forward.pass = [\"{}\"]\n", authority(&upstream));
    let proxy = Proxy::start(&(pass + &bearer("api", &format!("{}/v1", upstream.url))));
    let head = format!("PUT {}/public?a=1 HTTP/1.1\r\nHost: other.example\r\nContent-Length: 4\r\n", upstream.url);
    let reply = proxy.raw().send(head + "Proxy-Connection: keep-alive\r\n\r\nbody").response();
    assert_eq!(reply.assert_status(201).text(), "body");
    let seen = upstream.last();
    assert_eq!((&*seen.target, &*seen.header("host")), ("/public?a=1", authority(&upstream)));
    assert_eq!(seen.header("authorization") + &seen.header("proxy-connection"), "");

    Call::new("GET", &format!("{}/h2", upstream.url))
        .http2()
        .over(tunnel(&proxy, &upstream, "").socket)
        .send()
        .assert_status(201);
    assert_eq!((&*upstream.last().header("host"), &*upstream.last().bearer()), (authority(&upstream), ""));
}

#[test]
fn a_wildcard_reaches_loopback_only_where_the_address_is_listed_too() {
    let upstream = Upstream::ok();
    let (port, name) = (upstream.port, format!("localhost:{}", upstream.port));
    let proxy = Proxy::start(&format!("forward.pass = [\"*:{port}\"]\n"));
    for host in [&name, authority(&upstream)] {
        assert_contains(
            &connect(&proxy, host, "").0.assert_own(403).header("proxy-status"),
            "destination_ip_prohibited",
        );
        absolute(&proxy, "GET", &format!("http://{host}/"), "").assert_own(403);
    }
    assert!(upstream.seen().is_empty());
    proxy.configure(&format!("forward.pass = [\"*:{port}\", \"127.0.0.1:{port}\"]\n"));
    wait_for("the address to be listed", || connect(&proxy, &name, "").0.status == 200);
}

#[test]
fn a_passed_host_that_is_down_is_a_bad_gateway() {
    let (_port, host) = closed_port();
    connect(&Proxy::start(&format!("forward.pass = [\"{host}\"]\n")), &host, "").0.assert_own(502);
}

#[test]
fn a_drain_finishes_the_request_in_a_tunnel_and_closes_an_idle_one() {
    let gate = Gate::default();
    let upstream = Upstream::start(gate.before(|_| Reply::ok()));
    let mut proxy = Proxy::start(&format!("{CA_DIR}shutdown.timeout = \"1h\"\n{}", bearer("api", &upstream.url)));
    let (mut busy, mut idle) = (tunnel(&proxy, &upstream, ""), tunnel(&proxy, &upstream, ""));
    busy.send(format!("GET / HTTP/1.1\r\nHost: {}\r\n\r\n", authority(&upstream)));
    wait_for("the request", || upstream.seen().len() == 1);
    proxy.signal(Signal::TERM);
    assert_eq!(idle.read_to_end(), "");
    gate.open();
    busy.response().assert_status(200);
    assert_eq!(proxy.wait(), Some(0));
}

#[test]
fn an_idle_intercepted_tunnel_is_closed() {
    let upstream = Upstream::ok();
    let proxy = Proxy::start(&format!("{CA_DIR}limits.idle = \"2s\"\n{}", bearer("api", &upstream.url)));
    let mut raw = tunnel(&proxy, &upstream, "");
    get_inside(&mut raw, authority(&upstream), "/").assert_status(200);
    assert_eq!(raw.read_to_end(), "");
}

/// A token server that also publishes its endpoints.
fn issuer() -> Upstream {
    let issuer = Upstream::ok();
    let url = issuer.url.clone();
    issuer.answer(move |request| match request.path() {
        "/token" => Reply::json(200, json!({ "access_token": "the-real-token", "expires_in": 3600 })),
        _ => Reply::json(200, json!({ "issuer": url, "token_endpoint": format!("{url}/token") })),
    });
    issuer
}

fn oauth(api: &Upstream, server: &str) -> String {
    route(
        "api",
        &api.url,
        &format!("type = \"oauth2\", {server}, client_id = \"app\", client_secret = \"the-real-secret\""),
    )
}

#[test]
fn an_sdk_that_asks_for_a_token_gets_a_stand_in_which_the_real_one_replaces() {
    let (issuer, api) = (issuer(), Upstream::ok());
    let token_url = format!("{}/token", issuer.url);
    let proxy = Proxy::start(&(CA_DIR.to_owned() + &oauth(&api, &format!("token_url = \"{token_url}\""))));
    let form = "grant_type=client_credentials&client_secret=dummy";
    let tunnelled = Call::new("POST", &token_url).body(form).over(tunnel(&proxy, &issuer, "").socket).send();
    for reply in [tunnelled, absolute(&proxy, "POST", &token_url, "")] {
        let given = reply.assert_status(200).json();
        assert_eq!((&given["token_type"], &given["expires_in"]), (&json!("Bearer"), &json!(3600)));
        assert_lacks(&reply.text(), "the-real-token");
        let header = format!("Authorization: Bearer {}\r\n", given["access_token"].as_str().unwrap());
        absolute(&proxy, "GET", &api.url, &header).assert_status(200);
        assert_eq!(api.last().bearer(), "the-real-token");
    }
    absolute(&proxy, "POST", &format!("{}/revoke", issuer.url), "").assert_own(403);
    assert_eq!(issuer.seen().len(), 1);
}

#[test]
fn a_discovered_token_url_has_its_stand_in_after_a_start_from_a_stored_token() {
    let (issuer, api) = (issuer(), Upstream::ok());
    let config = format!("{CA_DIR}state.dir = \"state\"\n{}", oauth(&api, &format!("issuer = \"{}\"", issuer.url)));
    let mut first = Proxy::start(&config);
    first.get("/api").assert_status(200);
    first.stop();
    let proxy = Proxy::with(&config).folder(&first.folder).start();
    wait_for("the stand-in", || absolute(&proxy, "POST", &format!("{}/token", issuer.url), "").status == 200);
    assert_eq!(issuer.calls("/token").len(), 1);
}

#[test]
fn every_known_caller_gets_the_stand_in_whichever_route_it_may_use() {
    let (issuer, api) = (issuer(), Upstream::ok());
    let token_url = format!("{}/token", issuer.url);
    let first = oauth(&api, &format!("token_url = \"{token_url}\""));
    let second = first.replace("routes.api", "routes.other");
    let proxy = Proxy::start(&format!("{CALLERS}{first}callers = [\"one\"]\n{second}callers = [\"two\"]\n"));
    absolute(&proxy, "POST", &token_url, &showing("token-of-two")).assert_status(200);
    absolute(&proxy, "POST", &token_url, "").assert_own(407);
}
