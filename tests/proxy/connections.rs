//! Listeners, protocols, TLS and the pool.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;

use http::Version;

use crate::support::*;

const BEARER: &str = "type = 'bearer', token = 'the-connection-token'";
const SERVE_TLS: &str = "tls = { cert = 'own.pem', key = 'own.key' }\n";

fn echo(request: &Request) -> Reply {
    Reply::new(200, &request.body)
}

fn trusting(upstream: &Upstream, ca: &Ca, more: &str) -> Launch {
    Proxy::with(&format!("{}tls.ca = 'ca.pem'\n{more}", route("api", &upstream.url, BEARER))).file("ca.pem", ca.pem())
}

#[test]
fn the_two_sides_pick_their_protocols_independently() {
    let ca = Ca::new();
    let own = ca.issue(&["127.0.0.1"]);
    let upstreams = [
        (Transport::Http1, "auto", Version::HTTP_11),
        (Transport::Http2, "http2", Version::HTTP_2),
        (ca.transport(&[]), "auto", Version::HTTP_11),
        (ca.transport(&["http/1.1"]), "auto", Version::HTTP_11),
        (ca.transport(&["h2", "http/1.1"]), "auto", Version::HTTP_2),
        (ca.transport(&["h2", "http/1.1"]), "http1", Version::HTTP_11),
        (ca.transport(&["h2", "http/1.1"]), "http2", Version::HTTP_2),
    ];
    let upstreams =
        upstreams.map(|(transport, protocol, version)| (Upstream::over(transport, echo), protocol, version));
    let routes = upstreams.iter().enumerate().map(|(index, (upstream, protocol, _))| {
        format!("{}protocol = '{protocol}'\ntls.ca = 'ca.pem'\n", route(&format!("r{index}"), &upstream.url, BEARER))
    });
    let routes: String = routes.collect();
    let body: Vec<u8> = (0..=255).cycle().take(1_500_000).collect();
    for (scheme, top) in [("http", ""), ("https", SERVE_TLS)] {
        let launch = Proxy::with(&format!("{top}{routes}")).file("ca.pem", ca.pem());
        let proxy = launch.file("own.pem", &own.cert).file("own.key", &own.key).start();
        for (index, (upstream, _, version)) in upstreams.iter().enumerate() {
            for caller in [Version::HTTP_11, Version::HTTP_2] {
                println!("{caller:?} by {scheme}, to upstream {index}");
                let call = Call::new("POST", &format!("{scheme}://{}/r{index}/x?y", proxy.address)).trust(&ca.pem());
                let reply = if caller == Version::HTTP_2 { call.http2() } else { call }.body(&body).send();
                assert_eq!(reply.assert_status(200).version, caller);
                assert!(reply.body == body);
                let seen = upstream.last();
                assert_eq!((seen.version, &seen.url), (*version, &format!("{}/x?y", upstream.url)));
                assert_eq!(seen.bearer(), "the-connection-token");
                assert_eq!(seen.headers.contains_key("host"), *version == Version::HTTP_11);
            }
        }
    }
}

#[test]
fn an_http_1_0_caller_needs_no_host_and_gets_no_chunks() {
    for (transport, protocol, version) in
        [(Transport::Http1, "http1", Version::HTTP_11), (Transport::Http2, "http2", Version::HTTP_2)]
    {
        let upstream = Upstream::over(transport, |request| {
            let (reply, feed) = Reply::streamed(200);
            feed.send(&request.body);
            reply
        });
        let proxy = Proxy::start(&format!("{}protocol = '{protocol}'", route("api", &upstream.url, BEARER)));
        let reply = proxy.raw().send("POST /api/x HTTP/1.0\r\nContent-Length: 5\r\n\r\nhello").read_to_end();
        assert!(reply.starts_with("HTTP/1.0 200 ") && reply.ends_with("\r\n\r\nhello"), "{reply}");
        assert_eq!(upstream.last().version, version);
    }
}

#[test]
fn pipelined_requests_are_answered_in_order() {
    let upstream = Upstream::start(|request| Reply::new(200, &request.target));
    let proxy = Proxy::start(&route("api", &upstream.url, BEARER));
    let mut caller = proxy.raw();
    caller.send(["/1", "/2", "/3"].map(|path| format!("GET /api{path} HTTP/1.1\r\nHost: localhost\r\n\r\n")).concat());
    assert_eq!([(); 3].map(|()| caller.response().text()), ["/1", "/2", "/3"]);
}

#[test]
fn a_request_that_arrives_byte_by_byte_is_served() {
    let upstream = Upstream::ok();
    let proxy = Proxy::start(&route("api", &upstream.url, BEARER));
    let mut caller = proxy.raw();
    // Its first letters are also those of HTTP/2's preface.
    for byte in b"PROPFIND /api/x HTTP/1.1\r\nHost: localhost\r\n\r\n" {
        caller.send([*byte]);
        std::thread::sleep(std::time::Duration::from_millis(5));
    }
    caller.response().assert_status(200);
}

#[test]
fn a_unix_socket_is_served_and_one_left_by_a_crash_is_replaced() {
    let upstream = Upstream::ok();
    let folder = Folder::new();
    for _ in 0..2 {
        let launch = Proxy::with(&route("api", &upstream.url, BEARER)).folder(&folder);
        let mut proxy = launch.listen("unix:proxy.sock").start();
        let mut socket = UnixStream::connect(folder.path("proxy.sock")).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket.write_all(b"GET /api/x HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n").unwrap();
        let mut reply = String::new();
        socket.read_to_string(&mut reply).unwrap();
        assert_contains(&reply, "HTTP/1.1 200 ");
        proxy.kill();
    }
    assert_eq!(upstream.seen().len(), 2);
}

#[test]
fn a_unix_path_that_is_in_use_or_is_a_file_is_left_alone() {
    let upstream = Upstream::ok();
    let config = route("api", &upstream.url, "");
    let first = Proxy::with(&config).listen("unix:proxy.sock").start();
    assert_eq!(Proxy::with(&config).folder(&first.folder).listen("unix:proxy.sock").spawn().wait(), Some(1));
    UnixStream::connect(first.folder.path("proxy.sock")).unwrap();

    let mut second = Proxy::with(&config).file("notes", "keep me").listen("unix:notes").spawn();
    assert_eq!(second.wait(), Some(1));
    assert_eq!(std::fs::read_to_string(second.folder.path("notes")).unwrap(), "keep me");
}

#[test]
fn ipv6_works_on_both_sides() {
    let Ok(upstream) = std::net::TcpListener::bind("[::1]:0").map(Listener::over) else {
        // Written past the test runner's capture, so that it shows.
        return writeln!(std::io::stderr(), "skipped: this machine has no IPv6 loopback").unwrap();
    };
    let proxy = Proxy::with(&route("api", &upstream.url, BEARER)).listen("[::1]:0").start();
    let mut caller = proxy.raw();
    caller.send(format!("GET /api/x HTTP/1.1\r\nHost: {}\r\n\r\n", proxy.address));
    let (mut far, head) = upstream.request();
    assert_contains(&head, &format!("Host: {}\r\n", upstream.url.trim_start_matches("http://")));
    far.send("HTTP/1.1 204 No Content\r\n\r\n");
    caller.response().assert_status(204);
}

#[test]
fn a_renewed_listener_certificate_is_served_without_a_restart() {
    let (upstream, old, new) = (Upstream::ok(), Ca::new(), Ca::new());
    let (first, second) = (old.issue(&["127.0.0.1"]), new.issue(&["127.0.0.1"]));
    let launch = Proxy::with(&format!("{SERVE_TLS}{}", route("api", &upstream.url, BEARER)));
    let proxy = launch.file("own.pem", first.cert).file("own.key", first.key).start();
    let served =
        |ca: &Ca| Call::new("GET", &format!("https://{}/api", proxy.address)).trust(&ca.pem()).try_send().is_ok();
    assert!(served(&old) && !served(&new));
    proxy.folder.write("own.pem", second.cert).write("own.key", second.key);
    wait_for("the new certificate", || served(&new));
}

#[test]
fn an_upstream_that_cannot_be_verified_gets_nothing() {
    let ca = Ca::new();
    for (transport, hint) in
        [(Ca::new().transport(&["h2"]), "tls.ca"), (ca.transport_as(&["other.example"], &["h2"]), "not valid for")]
    {
        let upstream = Upstream::over(transport, echo);
        let reply = trusting(&upstream, &ca, "").start().get("/api/x");
        assert_contains(&reply.assert_own(502).text(), hint);
        assert!(upstream.seen().is_empty());
    }
}

#[test]
fn one_routes_roots_and_certificate_are_not_lent_to_another() {
    let ca = Ca::new();
    let (upstream, mine) = (Upstream::over(ca.transport(&["h2"]), echo), ca.issue(&["me"]));
    let others =
        format!("{}tls.ca = 'ca.pem'\n{}", route("plain", &upstream.url, ""), route("wary", &upstream.url, ""));
    let launch = trusting(&upstream, &ca, &format!("tls.cert = 'me.pem'\ntls.key = 'me.key'\n{others}"));
    let proxy = launch.file("me.pem", &mine.cert).file("me.key", &mine.key).start();
    let mut caller = proxy.raw();
    caller.get("/api/x").assert_status(200);
    assert_eq!(upstream.last().certificate, Some(mine.der));
    caller.get("/plain/x").assert_status(200);
    assert_eq!(upstream.last().certificate, None);
    caller.get("/wary/x").assert_own(502);
}

#[test]
fn a_client_certificate_is_replaced_once_its_key_has_come_too() {
    let ca = Ca::new();
    let upstream = Upstream::over(ca.transport(&["h2"]), echo);
    let (old, new) = (ca.issue(&["old"]), ca.issue(&["new"]));
    let launch = trusting(&upstream, &ca, "tls.cert = 'me.pem'\ntls.key = 'me.key'");
    let proxy = launch.file("me.pem", &old.cert).file("me.key", &old.key).start();
    let mut caller = proxy.raw();
    let mut shown = || {
        caller.get("/api/x").assert_status(200);
        upstream.last().certificate.unwrap()
    };
    assert_eq!(shown(), old.der);
    proxy.folder.write("me.pem", &new.cert);
    proxy.wait_for_log("does not belong");
    assert_eq!(shown(), old.der);
    proxy.folder.write("me.key", &new.key);
    wait_for("the new certificate", || shown() == new.der);
}

#[test]
fn requests_one_after_another_share_a_connection() {
    let ca = Ca::new();
    for protocol in ["http/1.1", "h2"] {
        let upstream = Upstream::over(ca.transport(&[protocol]), |_| Reply::ok());
        let proxy = trusting(&upstream, &ca, "").start();
        let mut caller = proxy.raw();
        for _ in 0..20 {
            caller.get("/api/x").assert_status(200);
        }
        assert_eq!(upstream.last().connection, 0, "{protocol}");
    }
}

#[test]
fn many_slow_replies_do_not_queue_behind_one_http2_connection() {
    const CALLS: usize = 250;
    let gate = Gate::default();
    let held = gate.clone();
    let upstream = Upstream::over(Transport::Http2, move |_| {
        held.wait();
        Reply::ok()
    });
    let proxy = Proxy::start(&format!("workers = 1\n{}protocol = 'http2'", route("api", &upstream.url, BEARER)));
    let mut callers: Vec<_> = (0..CALLS).map(|_| proxy.raw()).collect();
    for caller in &mut callers {
        caller.send("GET /api/x HTTP/1.1\r\nHost: localhost\r\n\r\n");
    }
    wait_for("every request to arrive", || upstream.seen().len() == CALLS);
    gate.open();
    for caller in &mut callers {
        caller.response().assert_status(200);
    }
}

#[test]
fn an_upstream_that_is_down_is_a_502_until_it_is_back() {
    let (port, address) = closed_port();
    let proxy = Proxy::start(&route("api", &format!("http://{address}"), BEARER));
    let mut caller = proxy.raw();
    assert_contains(&caller.get("/api/x").assert_own(502).text(), "refused");
    let upstream = Listener::over(runtime().block_on(async { port.listen(8)?.into_std() }).unwrap());
    caller.send("GET /api/x HTTP/1.1\r\nHost: localhost\r\n\r\n");
    upstream.request().0.send("HTTP/1.1 204 No Content\r\n\r\n");
    caller.response().assert_status(204);
}

#[test]
fn window_updates_that_come_as_an_http2_connection_closes_do_not_cut_its_last_reply() {
    const LENGTH: usize = 256 << 10;
    let upstream = Upstream::start(|_| Reply::new(200, vec![b'a'; LENGTH]));
    let proxy = Proxy::start(&route("api", &upstream.url, BEARER));
    let mut caller = Http2::get(proxy.raw(), "/api/last");
    caller.go_away(0, 0);
    proxy.wait_for_log("/api/last");
    throughout(0.5, || caller.widen_window(1));
    assert_eq!(caller.message().1.len(), LENGTH);
}
