//! What happens when the upstream turns a token down.

use super::{gaps, logged_in, token_calls};
use crate::support::*;

#[test]
fn a_rejected_request_is_replayed_with_a_new_token_and_the_same_bytes() {
    let (server, proxy) = logged_in(3600);
    server.state().access.revoke_all();
    let body: Vec<u8> = (0..=255).cycle().take(1 << 20).collect();
    proxy.call("POST", "/v/pay?to=a%20b").header("x-key", "1").body(&body).send().assert_status(200);
    let [first, second] = server.calls("/pay").try_into().ok().unwrap();
    assert_ne!(first.bearer(), second.bearer());
    assert!(second.body == body && second.target == "/pay?to=a%20b" && second.header("x-key") == "1");
}

#[test]
fn a_small_chunked_body_is_replayed_too() {
    let (server, proxy) = logged_in(3600);
    server.state().access.revoke_all();
    let head = "POST /v/pay HTTP/1.1\r\nHost: localhost\r\nTransfer-Encoding: chunked\r\n\r\n";
    proxy.raw().send(head).send("2\r\nab\r\n").send("1\r\nc\r\n0\r\n\r\n").response().assert_status(200);
    assert_eq!(server.last().text(), "abc");
}

#[test]
fn a_body_too_large_to_keep_gets_the_rejection_but_the_token_is_replaced() {
    let (server, proxy) = logged_in(3600);
    server.state().access.revoke_all();
    assert_eq!(proxy.post("/v/pay", vec![0; (1 << 20) + 1]).assert_status(401).json()["error"], "invalid_token");
    wait_for("the renewal", || token_calls(&server) == 2);
    proxy.get("/v/pay").assert_status(200);
    assert_eq!(server.calls("/pay").len(), 2);
}

#[test]
fn a_crowd_of_rejections_causes_one_renewal() {
    let (server, proxy) = logged_in(3600);
    server.state().access.revoke_all();
    assert_eq!(at_once(100, |_| proxy.get("/v/api").status), [200; 100]);
    assert_eq!(token_calls(&server), 2);
}

#[test]
fn a_late_rejection_of_an_old_token_does_not_evict_the_new_one() {
    let (server, proxy) = logged_in(3600);
    let gate = Gate::default();
    let held = gate.clone();
    server.intercept("/slow", move |answer| {
        held.wait();
        answer()
    });
    let mut slow = proxy.raw();
    slow.send("GET /v/slow HTTP/1.1\r\nHost: localhost\r\n\r\n");
    wait_for("the slow request", || server.calls("/slow").len() == 1);
    server.state().access.revoke_all();
    proxy.get("/v/api").assert_status(200);
    gate.open();
    slow.response().assert_status(200);
    assert_eq!(token_calls(&server), 2);
}

#[test]
fn when_fresh_tokens_are_rejected_too_callers_get_the_upstreams_reply_and_renewals_back_off() {
    let (server, proxy) = logged_in(3600);
    server.intercept("/admin", |_| Reply::new(401, "no such scope").header("www-authenticate", "Bearer"));
    proxy.get("/v/admin");
    assert_eq!((server.calls("/admin").len(), token_calls(&server)), (2, 2), "one replay, with one new token");
    wait_for("two more renewals", || {
        let reply = proxy.get("/v/admin");
        assert_eq!(reply.assert_status(401).text(), "no such scope");
        assert_eq!(reply.header("www-authenticate"), "Bearer");
        token_calls(&server) >= 4
    });
    let gaps = gaps(&server, "/token");
    assert!(gaps[1] > 0.45 && gaps[2] > 0.9, "{gaps:?}");
}

#[test]
fn one_endpoint_that_always_rejects_does_not_stop_the_others_or_flood_the_token_server() {
    let (server, proxy) = logged_in(3600);
    server.intercept("/admin", |_| Reply::new(401, ""));
    wait_for("six renewals", || {
        proxy.get("/v/admin").assert_status(401);
        proxy.get("/v/api").assert_status(200);
        token_calls(&server) >= 7
    });
    let gaps = gaps(&server, "/token");
    // Tokens that have worked earn a few renewals at once.
    assert!(gaps[4..].iter().all(|gap| *gap > 0.45), "{gaps:?}");
}

#[test]
fn a_403_is_no_rejection() {
    let (server, proxy) = logged_in(3600);
    server.intercept("/admin", |_| Reply::new(403, ""));
    proxy.get("/v/admin").assert_status(403);
    assert_eq!((server.calls("/admin").len(), token_calls(&server)), (1, 1));
}

#[test]
fn a_rejection_from_a_far_off_clock_is_logged_with_a_hint() {
    let upstream = Upstream::start(|_| Reply::new(401, "").header("date", "Tue, 01 Jan 2019 00:00:00 GMT"));
    let proxy = Proxy::start(&route("v", &upstream.url, "type = 'convert-hmac', application_id = 'a', secret = 's'"));
    proxy.get("/v/api").assert_status(401);
    proxy.wait_for_log("clock");
}
