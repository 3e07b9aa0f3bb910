//! Callers' tokens, listening beyond loopback, and rate limits.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::{KEY, guarded};
use crate::support::*;

const CALLERS: &str = "callers.app.token = 'token-of-app'\ncallers.job.token = 'token-of-job'\n";

fn as_caller(proxy: &Proxy, name: &str, target: &str) -> Call {
    proxy.call("GET", target).header("authorization", &format!("Bearer token-of-{name}"))
}

#[test]
fn a_request_without_a_known_token_is_refused() {
    let (proxy, upstream) = guarded(CALLERS, "");
    proxy.get("/api/x").assert_own(403);
    for value in [
        "",
        "Bearer ",
        "Bearer token-of-ap",
        "Bearer token-of-app2",
        "Bearer TOKEN-OF-APP",
        "Basic !",
        &format!("Bearer {KEY}"),
    ] {
        proxy.call("GET", "/api/x").header("authorization", value).send().assert_own(403);
    }
    let reply = proxy.raw().get(&format!("{}/base/x", upstream.url));
    assert_contains(&reply.assert_own(407).header("proxy-authenticate"), "Basic");
    assert!(upstream.seen().is_empty());
}

#[test]
fn an_unknown_caller_cannot_tell_which_routes_and_rules_exist() {
    let (proxy, _upstream) = guarded(CALLERS, "deny = ['/admin']");
    let errors = ["/api/x", "/api/admin", "/nowhere"].map(|target| proxy.get(target).assert_own(403).text());
    assert!(errors[0] == errors[1] && errors[0] == errors[2], "{errors:?}");
}

#[test]
fn a_token_is_taken_from_any_of_its_places_and_never_forwarded() {
    let upstream = Upstream::ok();
    let routes = route("header", &upstream.url, "type = 'header', name = 'X-Key', value = 'the-key'")
        + &route("query", &upstream.url, "type = 'query', name = 'key', value = 'the-key'")
        + &route("bare", &upstream.url, "");
    let proxy = Proxy::start(&format!("{CALLERS}{routes}"));
    let basic = STANDARD.encode("anybody:token-of-app");
    for target in ["/header/", "/query/", "/bare/"] {
        for name in ["authorization", "proxy-authorization"] {
            for value in ["Bearer token-of-app", "bearer token-of-app", &format!("Basic {basic}")] {
                proxy.call("GET", target).header(name, value).send().assert_status(200);
            }
        }
        let both = as_caller(&proxy, "app", target).header("proxy-authorization", "Bearer token-of-app");
        both.send().assert_status(200);
    }
    proxy.call("GET", "/header/").header("x-key", "token-of-app").send().assert_status(200);
    proxy.get("/query/?key=token%2Dof-app").assert_status(200);
    proxy.get("/header/?key=token-of-app").assert_own(403);
    for request in upstream.seen() {
        assert_lacks(&format!("{request:?}"), "of-app");
        assert_lacks(&format!("{request:?}"), &basic);
    }
}

#[test]
fn a_token_counts_for_its_own_request_not_for_the_connection() {
    let (proxy, _upstream) = guarded(CALLERS, "");
    let mut caller = proxy.raw();
    caller
        .send("GET /api/ HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer token-of-app\r\n\r\n")
        .response()
        .assert_status(200);
    caller.get("/api/").assert_own(403);
}

#[test]
fn a_route_can_be_kept_for_some_callers() {
    let (proxy, upstream) = guarded(CALLERS, "callers = ['job']");
    as_caller(&proxy, "app", "/api/x").send().assert_own(403);
    assert!(upstream.seen().is_empty());
    as_caller(&proxy, "job", "/api/x").send().assert_status(200);
    assert_eq!(upstream.last().bearer(), KEY);
}

#[test]
fn a_known_caller_may_use_any_host_name_but_not_any_origin() {
    let (proxy, _upstream) = guarded(CALLERS, "");
    as_caller(&proxy, "app", "/api/x").header("host", "other.example").send().assert_status(200);
    as_caller(&proxy, "app", "/api/x").header("origin", "https://other.example").send().assert_own(403);
}

#[test]
fn a_replaced_token_stops_working_without_a_restart() {
    let (proxy, upstream) = guarded(CALLERS, "");
    proxy.configure(&format!("callers.app.token = 'token-of-new'\n{}", route("api", &upstream.url, "")));
    wait_for("the new token", || as_caller(&proxy, "new", "/api/").send().status == 200);
    as_caller(&proxy, "app", "/api/").send().assert_own(403);
}

#[test]
fn listening_beyond_loopback_needs_callers_or_consent() {
    let route = route("api", "http://127.0.0.1:1", "");
    for config in [
        format!("listen = '0.0.0.0:8080'\n{route}"),
        format!("listen = '[::]:8080'\n{route}"),
        format!("{route}listen = '0.0.0.0:8081'"),
    ] {
        assert_contains(&refusal(&Folder::with_config(&config)), "allow_anonymous");
        for remedy in [CALLERS, "allow_anonymous = true\n"] {
            assert_eq!(Folder::with_config(format!("{remedy}{config}")).run(&["check"]).code, Some(0));
        }
    }
}

#[test]
fn a_rate_limit_holds_over_all_workers_and_refused_requests_do_not_spend_it() {
    let (proxy, upstream) = guarded(&format!("workers = 3\n{CALLERS}"), "rate_limit = '5/h'\ndeny = ['/admin']");
    for _ in 0..5 {
        proxy.get("/api/x").assert_own(403);
        as_caller(&proxy, "app", "/api/admin").send().assert_own(403);
    }
    let replies = at_once(20, |_| as_caller(&proxy, "app", "/api/x").send());
    assert_eq!(upstream.seen().len(), 5);
    for reply in replies.iter().filter(|reply| reply.status != 200) {
        assert!(reply.assert_own(429).header("retry-after").parse::<u32>().unwrap() > 0);
    }
}

#[test]
fn a_reload_does_not_refill_an_unchanged_rate_limit() {
    let upstream = Upstream::ok();
    let limited = route("api", &upstream.url, "") + "rate_limit = '1/h'\n";
    let proxy = Proxy::start(&limited);
    proxy.get("/api/").assert_status(200);
    proxy.configure(&(limited + &route("new", &upstream.url, "")));
    wait_for("the reload", || proxy.get("/new/").status == 200);
    proxy.get("/api/").assert_own(429);
}
