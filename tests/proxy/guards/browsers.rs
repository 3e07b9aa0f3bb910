//! A web page cannot use the proxy, unless its origin is listed.

use super::guarded;
use crate::support::*;

const APP: &str = "https://app.example.com";

#[test]
fn only_local_and_listed_host_names_are_accepted() {
    let (proxy, upstream) = guarded("hosts = ['gateway.example.com']", "");
    let status = |host: &str| proxy.call("GET", "/api/x").header("host", host).send().status;
    let refused = "other.example 0.0.0.0 0.0.0.0:80 [::] [::]:80 localhost.other.example 127.0.0.1.other.example \
        x.gateway.example.com x.svc.other.example x.notlocalhost";
    for host in refused.split(' ') {
        assert_eq!(status(host), 403, "{host}");
    }
    assert!(upstream.seen().is_empty());
    let accepted = "localhost LOCALHOST:1 127.0.0.1 [::1]:80 sidecar a.localhost a.b.svc a.b.svc.cluster.local:80 \
        host.docker.internal Gateway.example.com:443";
    for host in accepted.split(' ') {
        assert_eq!(status(host), 200, "{host}");
    }
}

#[test]
fn a_request_with_two_hosts_is_refused() {
    let (proxy, upstream) = guarded("", "");
    proxy.call("GET", "/api/x").header("host", "localhost").header("host", "other.example").send().assert_own(400);
    assert!(upstream.seen().is_empty());
}

#[test]
fn a_request_from_another_origin_is_refused() {
    let (proxy, upstream) = guarded("", "");
    for headers in [
        &[("origin", APP)][..],
        &[("origin", "null")],
        &[("origin", "http://127.0.0.1:1")],
        &[("origin", &proxy.url("")), ("origin", APP)],
        &[("sec-fetch-site", "cross-site"), ("sec-fetch-mode", "no-cors")],
        &[("sec-fetch-site", "cross-site"), ("sec-fetch-mode", "navigate")],
        &[("sec-fetch-site", "same-site")],
        &[("origin", APP), ("connection", "upgrade"), ("upgrade", "websocket")],
        &[("origin", APP), ("connection", "origin")],
    ] {
        println!("{headers:?}");
        let reply =
            headers.iter().fold(proxy.call("GET", "/api/x"), |call, (name, value)| call.header(name, value)).send();
        assert_eq!(reply.assert_own(403).header("access-control-allow-origin"), "");
    }
    assert!(upstream.seen().is_empty());
}

#[test]
fn the_address_bar_and_nodes_fetch_work() {
    let (proxy, _upstream) = guarded("", "");
    let call = || proxy.call("GET", "/api/x");
    call().header("sec-fetch-site", "none").header("sec-fetch-mode", "navigate").send().assert_status(200);
    call().header("sec-fetch-mode", "cors").send().assert_status(200);
}

#[test]
fn a_listed_origin_has_its_preflight_answered_here_and_can_read_replies() {
    let (proxy, upstream) = guarded("origins = ['https://*.example.com']\ncallers.app.token = 'the-callers-token'", "");
    let from = |origin: &str, method: &str| {
        proxy.call(method, "/api/x").header("origin", origin).header("sec-fetch-site", "cross-site")
    };
    let preflight = |origin: &str| {
        let call = from(origin, "OPTIONS").header("access-control-request-method", "PUT");
        call.header("access-control-request-headers", "authorization,x-own").send()
    };
    let answer = preflight(APP);
    assert_eq!((answer.status / 100, answer.header("access-control-allow-origin")), (2, APP.into()));
    assert_contains(&answer.header("access-control-allow-methods"), "PUT");
    assert_contains(&answer.header("access-control-allow-headers"), "authorization");
    for origin in [
        "http://app.example.com",
        "https://example.com",
        "https://notexample.com",
        "https://app.example.com.other.example",
        "https://app.example.com:8443",
    ] {
        assert_eq!(preflight(origin).status, 403, "{origin}");
    }
    assert_eq!(from(APP, "PUT").send().assert_own(403).header("access-control-allow-origin"), APP);
    assert!(upstream.seen().is_empty());

    upstream.answer(|_| Reply::ok().header("access-control-allow-origin", "*").header("vary", "Accept"));
    let reply = from(APP, "PUT").header("authorization", "Bearer the-callers-token").send();
    assert_eq!(reply.assert_status(200).header("access-control-allow-origin"), APP);
    let vary = reply.header("vary").to_lowercase();
    assert!(vary.contains("origin") && vary.contains("accept"), "{vary}");
}

#[test]
fn a_routes_own_origins_replace_the_general_ones_on_that_route_alone() {
    let other = Upstream::ok();
    let lines = format!("origins = ['{APP}']\n{}", route("other", &other.url, ""));
    let (proxy, _upstream) = guarded("origins = ['https://all.example.com']", &lines);
    let status = |origin: &str, target: &str| proxy.call("GET", target).header("origin", origin).send().status;
    assert_eq!([status(APP, "/api/"), status(APP, "/other/")], [200, 403]);
    assert_eq!([status("https://all.example.com", "/api/"), status("https://all.example.com", "/other/")], [403, 200]);
}

#[test]
fn a_reply_that_a_browser_could_run_is_sandboxed_and_keeps_its_own_policy() {
    let (proxy, upstream) = guarded("", "");
    for types in [
        &["text/html"][..],
        &["TEXT/HTML; charset=utf-8"],
        &["image/svg+xml"],
        &["application/xhtml+xml"],
        &["text/xml"],
        &["multipart/x-mixed-replace; boundary=a"],
        &["application/json", "text/html"],
        &["application/json; a=b, text/html"],
        &["unknown/unknown"],
        &[],
    ] {
        upstream.answer(move |_| {
            let reply = Reply::new(200, "<script></script>").header("content-security-policy", "img-src 'none'");
            types.iter().fold(reply, |reply, kind| reply.header("content-type", kind))
        });
        let reply =
            proxy.call("GET", "/api/x").header("accept", "text/html").header("sec-fetch-dest", "document").send();
        let policy = reply.header("content-security-policy");
        assert!(
            policy.contains("sandbox") && policy.contains("img-src") && !policy.contains("allow-same-origin"),
            "{types:?}: {policy}"
        );
    }
}
