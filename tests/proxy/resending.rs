//! A request is sent again only when that cannot make it happen twice.

use crate::support::*;

const PAYMENT: &str = "POST /api/pay HTTP/1.1\r\nHost: localhost\r\nContent-Length: 8\r\n\r\namount=5";
const NO_CONTENT: &str = "HTTP/1.1 204 No Content\r\n\r\n";

/// A caller whose connection keeps it with one worker, and so with one pool.
fn setup(protocol: &str) -> (Listener, Proxy, Raw) {
    let upstream = Listener::new();
    let route = route("api", &upstream.url, "type = 'bearer', token = 'the-resending-token'");
    let proxy = Proxy::start(&format!("{route}protocol = '{protocol}'"));
    let caller = proxy.raw();
    (upstream, proxy, caller)
}

/// Leaves an idle HTTP/1.1 connection in the pool, and gives its far end.
fn pooled(upstream: &Listener, caller: &mut Raw) -> Raw {
    caller.send("GET /api/first HTTP/1.1\r\nHost: localhost\r\n\r\n");
    let (mut far, _) = upstream.request();
    far.send(NO_CONTENT);
    caller.response().assert_status(204);
    far
}

#[test]
fn a_payment_that_may_have_been_read_is_never_sent_twice() {
    for method in ["POST", "PATCH"] {
        let (upstream, _proxy, mut caller) = setup("http1");
        let mut far = pooled(&upstream, &mut caller);
        caller.send(PAYMENT.replace("POST", method));
        far.read_until("amount=5");
        drop(far);
        caller.response().assert_own(502);
        upstream.assert_not_called();
    }
}

#[test]
fn an_idempotent_request_on_a_connection_that_dies_is_sent_again_whole() {
    for method in ["GET", "PUT", "DELETE"] {
        let (upstream, _proxy, mut caller) = setup("http1");
        let mut far = pooled(&upstream, &mut caller);
        caller.send(PAYMENT.replace("POST", method));
        let first = far.read_until("amount=5");
        drop(far);
        let mut far = upstream.accept();
        assert_eq!(far.read_until("amount=5"), first);
        far.send(NO_CONTENT);
        caller.response().assert_status(204);
    }
}

#[test]
fn a_payment_avoids_a_pooled_connection_that_the_upstream_has_closed() {
    let (upstream, _proxy, mut caller) = setup("http1");
    let mut far = pooled(&upstream, &mut caller);
    far.socket.shutdown(std::net::Shutdown::Write).unwrap();
    assert_eq!(far.read_to_end(), "");
    caller.send(PAYMENT);
    let mut far = upstream.accept();
    far.read_until("amount=5");
    far.send(NO_CONTENT);
    caller.response().assert_status(204);
}

#[test]
fn a_body_too_large_to_keep_is_not_sent_again_in_part() {
    let upstream = Upstream::start(|_| Reply::hang_up());
    let proxy = Proxy::start(&route("api", &upstream.url, ""));
    proxy.call("PUT", "/api/file").body(vec![7; 2 << 20]).send().assert_own(502);
    assert_eq!(upstream.body_bytes(), 2 << 20);
}

#[test]
fn an_upstream_that_always_hangs_up_is_given_up_on() {
    let upstream = Upstream::start(|_| Reply::hang_up());
    Proxy::start(&route("api", &upstream.url, "")).get("/api/x").assert_own(502);
    assert!(upstream.seen().len() <= 3, "{} tries", upstream.seen().len());
}

#[test]
fn an_error_from_the_upstream_is_passed_on_and_not_retried() {
    let upstream = Upstream::start(|_| Reply::new(503, "busy"));
    let reply = Proxy::start(&route("api", &upstream.url, "")).get("/api/x");
    assert_eq!((reply.status, reply.text(), reply.header("proxy-status")), (503, "busy".into(), String::new()));
    assert_eq!(upstream.seen().len(), 1);
}

#[test]
fn a_payment_that_http2_refused_unread_is_sent_again() {
    let refusals: [fn(&mut Http2, u32); 3] = [
        |far, stream| far.reset(stream, REFUSED_STREAM),
        |far, _| far.go_away(0, NO_ERROR),
        |far, _| far.go_away(0, ENHANCE_YOUR_CALM),
    ];
    let chunked =
        "POST /api/pay HTTP/1.1\r\nHost: localhost\r\nTransfer-Encoding: chunked\r\n\r\n8\r\namount=5\r\n0\r\n\r\n";
    for (index, refuse) in refusals.into_iter().enumerate() {
        for payment in [PAYMENT, chunked] {
            println!("refusal {index} of {payment:?}");
            let (upstream, _proxy, mut caller) = setup("http2");
            caller.send(payment);
            let mut first = Http2::accept(&upstream);
            let (stream, _) = first.message();
            refuse(&mut first, stream);
            let mut second = Http2::accept(&upstream);
            let (stream, body) = second.message();
            assert_eq!(body, b"amount=5");
            second.answer(stream);
            caller.response().assert_status(204);
        }
    }
}

#[test]
fn a_payment_that_http2_may_have_acted_on_is_never_sent_twice() {
    let failures: [fn(&mut Http2, u32); 4] = [
        |far, stream| far.reset(stream, INTERNAL_ERROR),
        |far, stream| far.go_away(stream, NO_ERROR),
        |far, stream| far.go_away(stream, INTERNAL_ERROR),
        |_, _| (),
    ];
    for (index, fail) in failures.into_iter().enumerate() {
        println!("failure {index}");
        let (upstream, _proxy, mut caller) = setup("http2");
        caller.send(PAYMENT);
        let mut far = Http2::accept(&upstream);
        let (stream, _) = far.message();
        fail(&mut far, stream);
        far.0.socket.shutdown(std::net::Shutdown::Write).unwrap();
        caller.response().assert_own(502);
        upstream.assert_not_called();
    }
}

#[test]
fn a_request_taken_before_a_goaway_is_answered_and_the_next_goes_elsewhere() {
    let (upstream, _proxy, mut caller) = setup("http2");
    let mut leaving = Vec::new();
    for _ in 0..2 {
        caller.send(PAYMENT);
        let mut far = Http2::accept(&upstream);
        let (stream, _) = far.message();
        far.go_away(stream, NO_ERROR);
        far.answer(stream);
        caller.response().assert_status(204);
        leaving.push(far);
    }
}

#[test]
fn a_silent_http2_connection_is_dropped_from_the_pool() {
    let (upstream, _proxy, mut caller) = setup("http2");
    for fall_silent in [true, false] {
        caller.send(PAYMENT);
        let mut far = Http2::accept(&upstream);
        let (stream, _) = far.message();
        far.answer(stream);
        caller.response().assert_status(204);
        if fall_silent {
            far.0.read_to_end();
        }
    }
}

#[test]
fn a_read_that_is_waiting_on_a_silent_http2_connection_moves_to_a_new_one() {
    let (upstream, _proxy, mut caller) = setup("http2");
    caller.send("GET /api/x HTTP/1.1\r\nHost: localhost\r\n\r\n");
    let mut silent = Http2::accept(&upstream);
    silent.message();
    let mut far = Http2::accept(&upstream);
    let (stream, _) = far.message();
    far.answer(stream);
    caller.response().assert_status(204);
}

const NO_ERROR: u32 = 0;
const INTERNAL_ERROR: u32 = 2;
const REFUSED_STREAM: u32 = 7;
const ENHANCE_YOUR_CALM: u32 = 11;
