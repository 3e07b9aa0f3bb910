//! Bodies flow as they come, both ways, and end as they ended on the other side.

use std::io::{ErrorKind, Read, Write};
use std::time::Duration;

use http::HeaderMap;

use crate::support::*;

const BEARER: &str = "type = 'bearer', token = 'the-stream-token'";
const UPGRADE: &str = "Connection: Upgrade\r\nUpgrade: websocket\r\n";

fn by_hand(auth: &str) -> (Listener, Proxy) {
    let upstream = Listener::new();
    let proxy = Proxy::start(&route("api", &upstream.url, auth));
    (upstream, proxy)
}

fn sums(values: &[&str]) -> HeaderMap {
    values.iter().map(|value| ("x-sum".parse().unwrap(), value.parse().unwrap())).collect()
}

#[test]
fn each_side_hears_the_other_before_either_has_finished() {
    Dialogue::in_each_pairing(|mut dialogue| {
        for word in ["a", "longer words", "z"] {
            dialogue.caller.send(word);
            dialogue.upstream.expect(word);
            dialogue.upstream.send(word);
            dialogue.caller.expect(word);
        }
        dialogue.caller.finish(HeaderMap::new());
        assert!(dialogue.upstream.ending().unwrap().is_empty());
        dialogue.upstream.send("last");
        dialogue.caller.expect("last");
        dialogue.upstream.finish(HeaderMap::new());
        assert!(dialogue.caller.ending().unwrap().is_empty());
    });
}

#[test]
fn trailers_pass_both_ways() {
    Dialogue::in_each_pairing(|mut dialogue| {
        dialogue.caller.send("up");
        dialogue.caller.finish(sums(&["1", "2"]));
        assert_eq!(dialogue.upstream.ending().unwrap(), sums(&["1", "2"]));
        dialogue.upstream.send("down");
        dialogue.upstream.finish(sums(&["3", "4"]));
        assert_eq!(dialogue.caller.ending().unwrap(), sums(&["3", "4"]));
    });
}

#[test]
fn an_upload_cut_short_reaches_the_upstream_as_an_error() {
    for break_off in [End::cut, End::hang_up] {
        Dialogue::in_each_pairing(|mut dialogue| {
            dialogue.caller.send("half");
            dialogue.upstream.expect("half");
            break_off(&dialogue.caller);
            assert!(dialogue.upstream.ending().is_err());
        });
    }
}

#[test]
fn a_download_cut_short_reaches_the_caller_as_an_error() {
    for break_off in [End::cut, End::hang_up] {
        Dialogue::in_each_pairing(|mut dialogue| {
            dialogue.caller.finish(HeaderMap::new());
            dialogue.upstream.ending().unwrap();
            dialogue.upstream.send("half");
            dialogue.caller.expect("half");
            break_off(&dialogue.upstream);
            assert!(dialogue.caller.ending().is_err());
        });
    }
}

#[test]
fn a_caller_that_hangs_up_ends_a_quiet_download() {
    Dialogue::in_each_pairing(|mut dialogue| {
        dialogue.caller.finish(HeaderMap::new());
        dialogue.upstream.ending().unwrap();
        dialogue.caller.hang_up();
        dialogue.upstream.expect_abandoned();
    });
}

#[test]
fn a_caller_that_hangs_up_before_the_reply_closes_the_upstreams_side() {
    let (upstream, proxy) = by_hand(BEARER);
    let mut caller = proxy.raw();
    caller.send("GET /api/slow HTTP/1.1\r\nHost: localhost\r\n\r\n");
    let (mut far, _) = upstream.request();
    drop(caller);
    assert_eq!(far.read_to_end(), "");
    upstream.assert_not_called();
}

#[test]
fn a_reply_shorter_than_its_length_is_not_made_whole() {
    let (upstream, proxy) = by_hand(BEARER);
    for (status, http2) in [(200, false), (200, true), (500, false), (500, true)] {
        let call = proxy.call("GET", "/api/file");
        let calling = std::thread::spawn(move || if http2 { call.http2() } else { call }.try_send());
        upstream.request().0.send(format!("HTTP/1.1 {status} So\r\nContent-Length: 10\r\n\r\nhalf"));
        if let Ok(reply) = calling.join().unwrap() {
            reply.assert_own(502);
        }
    }
}

#[test]
fn an_http_1_0_caller_learns_of_a_cut_reply_by_a_reset() {
    let (upstream, proxy) = by_hand(BEARER);
    let mut caller = proxy.raw();
    caller.send("GET /api/file HTTP/1.0\r\n\r\n");
    let (mut far, _) = upstream.request();
    far.send("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n4\r\nhalf\r\n");
    caller.read_until("half");
    drop(far);
    assert_eq!(caller.socket.read(&mut [0]).unwrap_err().kind(), ErrorKind::ConnectionReset);
}

#[test]
fn a_cut_upload_is_never_signed() {
    let (upstream, proxy) = by_hand("type = 'convert-hmac', application_id = 'app', secret = 'the-signing-secret'");
    let mut caller = proxy.raw();
    caller.send("POST /api/pay HTTP/1.1\r\nHost: localhost\r\nContent-Length: 11\r\n\r\namount=1");
    caller.socket.shutdown(std::net::Shutdown::Write).unwrap();
    caller.read_to_end();
    upstream.assert_not_called();
}

#[test]
fn a_caller_that_expects_100_continue_gets_it_once() {
    for auth in [BEARER, "type = 'convert-hmac', application_id = 'app', secret = 'the-signing-secret'"] {
        let upstream = Upstream::ok();
        let proxy = Proxy::start(&route("api", &upstream.url, auth));
        let mut caller = proxy.raw();
        caller.send("PUT /api/file HTTP/1.1\r\nHost: localhost\r\nContent-Length: 4\r\nExpect: 100-continue\r\n\r\n");
        caller.head().assert_status(100);
        caller.send("data").response().assert_status(200);
        assert_eq!(upstream.last().text(), "data");
    }
}

#[test]
fn an_upload_that_the_upstream_refuses_is_not_asked_for_its_body() {
    let (upstream, proxy) = by_hand(BEARER);
    let mut caller = proxy.raw();
    caller.send("PUT /api/file HTTP/1.1\r\nHost: localhost\r\nContent-Length: 4\r\nExpect: 100-continue\r\n\r\n");
    let (mut far, head) = upstream.request();
    far.send("HTTP/1.1 403 Forbidden\r\nContent-Length: 0\r\n\r\n");
    assert_contains(&head, "Expect: 100-continue");
    caller.head().assert_status(403);
}

#[test]
fn a_request_that_is_refused_here_is_not_asked_for_its_body() {
    let (_upstream, proxy) = by_hand(BEARER);
    let head = "PUT /nowhere HTTP/1.1\r\nHost: localhost\r\nContent-Length: 4\r\nExpect: 100-continue\r\n\r\n";
    proxy.raw().send(head).response().assert_own(404);
}

#[test]
fn an_early_reply_reaches_a_caller_that_has_more_to_send() {
    let (upstream, proxy) = by_hand(BEARER);
    let mut caller = proxy.raw();
    caller.send("PUT /api/file HTTP/1.1\r\nHost: localhost\r\nContent-Length: 900000000\r\n\r\nthe start");
    let (mut far, _) = upstream.request();
    far.send("HTTP/1.1 413 Too Large\r\nContent-Length: 7\r\n\r\ntoo big");
    assert_eq!(caller.response().assert_status(413).text(), "too big");

    // That connection still owes the rest of a body, so it must not carry another request.
    let mut next = proxy.raw();
    next.send("GET /api/next HTTP/1.1\r\nHost: localhost\r\n\r\n");
    assert_contains(&upstream.request().1, "GET /next ");
}

#[test]
fn a_slow_reader_slows_the_writer() {
    fn assert_stalls(writer: &mut Raw) {
        writer.socket.set_write_timeout(Some(Duration::from_secs(1))).unwrap();
        let mebibyte = vec![0; 1 << 20];
        // The kernel's own buffers take some tens of mebibytes at most.
        assert!((0..128).any(|_| writer.socket.write_all(&mebibyte).is_err()), "128 MiB were taken in");
    }

    let (upstream, proxy) = by_hand(BEARER);
    let mut uploader = proxy.raw();
    uploader.send("PUT /api/file HTTP/1.1\r\nHost: localhost\r\nContent-Length: 900000000\r\n\r\nthe start");
    let _unread = upstream.request();
    assert_stalls(&mut uploader);

    let mut downloader = proxy.raw();
    downloader.send("GET /api/file HTTP/1.1\r\nHost: localhost\r\n\r\n");
    assert_stalls(upstream.request().0.send("HTTP/1.1 200 OK\r\nContent-Length: 900000000\r\n\r\n"));
}

#[test]
fn an_upgrade_carries_the_credential_and_then_any_bytes() {
    let (upstream, proxy) = by_hand(BEARER);
    let mut caller = proxy.raw();
    caller.send(format!("GET /api/live HTTP/1.1\r\nHost: localhost\r\n{UPGRADE}\r\n"));
    let (mut far, head) = upstream.request();
    for line in ["authorization: bearer the-stream-token", "connection: upgrade", "upgrade: websocket"] {
        assert_contains(&head.to_lowercase(), line);
    }
    far.send(format!("HTTP/1.1 101 Switching Protocols\r\n{UPGRADE}\r\nsent with the head"));
    assert_eq!(caller.head().assert_status(101).header("upgrade"), "websocket");
    caller.read_until("sent with the head");

    caller.send([0, 255, 13, 10]);
    assert_eq!(far.read_exactly(4), [0, 255, 13, 10]);
    caller.socket.shutdown(std::net::Shutdown::Write).unwrap();
    assert_eq!(far.read_to_end(), "");
    far.send("goodbye");
    drop(far);
    assert_eq!(caller.read_to_end(), "goodbye");
}

#[test]
fn an_upgrade_that_nobody_asked_for_is_a_bad_reply() {
    let (upstream, proxy) = by_hand(BEARER);
    let mut caller = proxy.raw();
    caller.send("GET /api/plain HTTP/1.1\r\nHost: localhost\r\n\r\n");
    let (mut far, _) = upstream.request();
    far.send(format!("HTTP/1.1 101 Switching Protocols\r\n{UPGRADE}\r\n"));
    caller.response().assert_own(502);
}
