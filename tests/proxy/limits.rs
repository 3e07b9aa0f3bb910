//! Each limit refuses what is past it, quickly and clearly, and the proxy carries on.

use std::io::Write;
use std::time::Duration;

use http::HeaderMap;

use crate::support::*;

const SIGNS_THE_BODY: &str = "type = 'convert-hmac', application_id = 'app', secret = 'the-limits-secret'";
const GET: &str = "GET /api/x HTTP/1.1\r\nHost: localhost\r\n\r\n";

fn post_head(length: usize) -> String {
    format!("POST /api/x HTTP/1.1\r\nHost: localhost\r\nContent-Length: {length}\r\n\r\n")
}

#[test]
fn a_head_past_64_kib_or_100_fields_is_a_431() {
    let upstream = Upstream::ok();
    let proxy = Proxy::start(&route("api", &upstream.url, ""));
    for (fields, size, status) in [(1, 60_000, 200), (1, 70_000, 431), (90, 1, 200), (110, 1, 431)] {
        for http2 in [false, true] {
            println!("{fields} fields of {size} bytes, HTTP/2: {http2}");
            let add = |call: Call, index| call.header(&format!("x-{index}"), &"v".repeat(size));
            let call = (0..fields).fold(proxy.call("GET", "/api/x"), add);
            let reply = if http2 { call.http2() } else { call }.send();
            if status == 431 {
                reply.assert_own(431)
            } else {
                reply.assert_status(200)
            };
        }
    }
    assert_eq!(upstream.seen().len(), 4);
}

#[test]
fn a_head_without_end_is_refused_without_waiting_for_the_rest() {
    let upstream = Upstream::ok();
    let proxy = Proxy::start(&route("api", &upstream.url, ""));
    for start in ["GET /api/", "GET /api/x HTTP/1.1\r\nX-Long: "] {
        proxy.raw().send(start).send(vec![b'v'; 8 << 20]).response().assert_own(431);
    }
}

#[test]
fn a_reply_head_past_its_limit_is_a_502() {
    let upstream =
        Upstream::start(|request| Reply::ok().header("x-long", &"v".repeat(request.query("size").parse().unwrap())));
    let proxy = Proxy::start(&route("api", &upstream.url, ""));
    proxy.get("/api/x?size=200000").assert_status(200);
    proxy.get("/api/x?size=300000").assert_own(502);
}

#[test]
fn a_body_past_max_body_is_a_413_however_it_is_framed() {
    let upstream = Upstream::ok();
    let proxy = Proxy::start(&(route("api", &upstream.url, SIGNS_THE_BODY) + "max_body = 1000"));
    // Neither request is finished, so the refusal does not wait for the rest.
    let declared = proxy.raw().send(post_head(1001)).response();
    assert_contains(&declared.assert_own(413).text(), "max_body");
    let chunked = "POST /api/x HTTP/1.1\r\nHost: localhost\r\nTransfer-Encoding: chunked\r\n\r\n3e9\r\n";
    proxy.raw().send(chunked).send([b'a'; 1001]).response().assert_own(413);
    proxy.call("POST", "/api/x").http2().body([b'a'; 1001]).send().assert_own(413);
    assert!(upstream.seen().is_empty());
    proxy.post("/api/x", [b'a'; 1000]).assert_status(200);
}

#[test]
fn a_caller_that_writes_its_whole_body_before_reading_still_gets_the_refusal() {
    let upstream = Upstream::ok();
    let proxy = Proxy::start(&(route("api", &upstream.url, SIGNS_THE_BODY) + "max_body = 1000"));
    proxy.raw().send(post_head(20 << 20)).send(vec![b'a'; 20 << 20]).response().assert_own(413);
}

#[test]
fn a_body_that_is_not_signed_is_bound_by_neither_body_limit() {
    let upstream = Upstream::ok();
    let route = route("api", &upstream.url, "type = 'bearer', token = 'the-limits-token'");
    let proxy = Proxy::start(&format!("limits.buffered = 1000\n{route}max_body = 1000"));
    for size in [5000, 500_000, 3_000_000] {
        proxy.post("/api/x", vec![b'a'; size]).assert_status(200);
        assert_eq!(upstream.last().body.len(), size);
    }
}

#[test]
fn a_spent_body_budget_is_a_503_until_it_is_given_back() {
    let upstream = Listener::new();
    let proxy = Proxy::start(&format!("limits.buffered = '100KiB'\n{}", route("api", &upstream.url, SIGNS_THE_BODY)));
    let request = post_head(60_000) + &"a".repeat(60_000);
    let mut holder = proxy.raw();
    holder.send(&request);
    let (mut far, _) = upstream.request();

    let refused = proxy.raw().send(&request).response();
    assert_contains(&refused.assert_own(503).text(), "limits.buffered");
    assert_ne!(refused.header("retry-after"), "");

    far.read_exactly(60_000);
    far.send("HTTP/1.1 204 No Content\r\nConnection: close\r\n\r\n");
    holder.response().assert_status(204);
    holder.send(&request);
    assert_contains(&upstream.request().1, "Content-Length: 60000");
}

#[test]
fn a_caller_that_hangs_up_gives_its_share_of_the_budget_back() {
    let upstream = Upstream::ok();
    let proxy = Proxy::start(&format!("limits.buffered = '100KiB'\n{}", route("api", &upstream.url, SIGNS_THE_BODY)));
    for _ in 0..5 {
        let mut caller = proxy.raw();
        caller.send(post_head(60_000) + &"a".repeat(59_000));
        caller.socket.shutdown(std::net::Shutdown::Write).unwrap();
        caller.read_to_end();
    }
    proxy.post("/api/x", [b'a'; 90_000]).assert_status(200);
}

#[test]
fn a_connection_past_the_limit_is_refused_until_another_closes() {
    let upstream = Upstream::ok();
    let proxy = Proxy::with(&format!("limits.connections = 3\n{}", route("api", &upstream.url, ""))).admin().start();
    let mut open: Vec<_> = (0..3).map(|_| proxy.raw()).collect();
    for caller in &mut open {
        caller.get("/api/x").assert_status(200);
    }
    assert_contains(&proxy.get("/api/x").assert_own(503).text(), "limits.connections");
    proxy.admin("/healthz").assert_status(200);
    open[0].get("/api/x").assert_status(200);
    open.pop();
    wait_for("room for a connection", || proxy.get("/api/x").status == 200);
}

#[test]
fn a_reply_that_does_not_begin_in_time_is_a_504_and_is_not_asked_for_again() {
    let upstream = Listener::new();
    let proxy = Proxy::start(&(route("api", &upstream.url, "") + "timeout = '2s'"));
    let mut caller = proxy.raw();
    caller.send(GET);
    let (mut far, _) = upstream.request();
    assert_contains(&caller.response().assert_own(504).text(), "timeout");
    assert_eq!(far.read_to_end(), "");
    upstream.assert_not_called();
}

#[test]
fn each_request_on_a_pooled_connection_has_its_own_routes_timeout() {
    let upstream = Listener::new();
    let [patient, hasty] = ["patient", "hasty"].map(|name| route(name, &upstream.url, ""));
    let proxy = Proxy::start(&format!("{patient}{hasty}timeout = '2s'"));
    let mut caller = proxy.raw();
    let get = |name| format!("GET /{name}/x HTTP/1.1\r\nHost: localhost\r\n\r\n");
    caller.send(get("hasty"));
    let (mut far, _) = upstream.request();
    far.send("HTTP/1.1 204 No Content\r\n\r\n");
    caller.response().assert_status(204);

    caller.send(get("patient"));
    far.read_until("\r\n\r\n");
    std::thread::sleep(Duration::from_secs(3));
    far.send("HTTP/1.1 204 No Content\r\n\r\n");
    caller.response().assert_status(204);

    caller.send(get("hasty")).response().assert_own(504);
    assert_contains(&far.read_to_end(), "GET /x");
}

#[test]
fn a_flowing_upload_has_no_deadline() {
    let upstream = Upstream::ok();
    let proxy = Proxy::start(&format!("limits.idle = '3s'\n{}timeout = '3s'", route("api", &upstream.url, "")));
    let mut caller = proxy.raw();
    caller.send(post_head(2_800_000));
    for _ in 0..28 {
        caller.send([b'a'; 100_000]);
        std::thread::sleep(Duration::from_millis(250));
    }
    caller.response().assert_status(200);
}

#[test]
fn a_caller_that_waits_for_a_quiet_upstream_is_not_idle() {
    let upstream = Listener::new();
    let proxy = Proxy::start(&format!("limits.idle = '2s'\n{}", route("api", &upstream.url, "")));
    let mut caller = proxy.raw();
    caller.send(GET);
    let (mut far, _) = upstream.request();
    for part in ["HTTP/1.1 200 OK\r\nContent-Length: 4\r\n\r\nla", "te"] {
        std::thread::sleep(Duration::from_secs(5));
        far.send(part);
    }
    assert_eq!(caller.response().text(), "late");
}

#[test]
fn idle_and_stalled_callers_are_closed() {
    let upstream = Upstream::ok();
    let routes = route("api", &upstream.url, "") + &route("signed", &upstream.url, SIGNS_THE_BODY);
    let proxy = Proxy::start(&format!("limits.idle = '1s'\n{routes}"));
    let beginnings = [
        String::new(),
        "P".into(),
        "GET /api/x HTTP/1.1\r\nHost: loc".into(),
        GET.into(),
        post_head(10) + "half",
        post_head(5 << 20) + "half",
        post_head(10).replace("/api", "/signed") + "half",
        "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n".into(),
        "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0".into(),
    ];
    let mut callers: Vec<_> = beginnings.iter().map(|_| proxy.raw()).collect();
    for (caller, beginning) in callers.iter_mut().zip(&beginnings) {
        caller.send(beginning);
    }
    for (caller, beginning) in callers.iter_mut().zip(&beginnings) {
        println!("after {beginning:?}");
        caller.read_to_end();
    }
    assert!(upstream.seen().iter().all(|request| request.method == "GET"));
}

#[test]
fn an_upload_that_outlives_its_reply_lasts_as_long_as_it_flows() {
    Dialogue::in_each_pairing_with("limits.idle = '2s'", |mut dialogue| {
        dialogue.upstream.finish(HeaderMap::new());
        dialogue.caller.ending().unwrap();
        for _ in 0..20 {
            std::thread::sleep(Duration::from_millis(250));
            dialogue.caller.send("more");
            dialogue.upstream.expect("more");
        }
        assert!(dialogue.upstream.ending().is_err());
    });
}

#[test]
fn an_upload_may_pause_while_its_reply_is_open() {
    Dialogue::in_each_pairing_with("limits.idle = '2s'", |mut dialogue| {
        std::thread::sleep(Duration::from_secs(5));
        dialogue.caller.send("late");
        dialogue.upstream.expect("late");
    });
}

#[test]
fn a_stalled_tls_handshake_is_closed() {
    let upstream = Upstream::ok();
    let own = Ca::new().issue(&["127.0.0.1"]);
    let top = "limits.idle = '1s'\ntls = { cert = 'own.pem', key = 'own.key' }\n";
    let launch = Proxy::with(&format!("{top}{}", route("api", &upstream.url, "")));
    let proxy = launch.file("own.pem", own.cert).file("own.key", own.key).start();
    assert_eq!(proxy.raw().send([0x16, 3, 1]).read_to_end(), "");
}

#[test]
fn a_head_that_drips_in_does_not_keep_its_connection() {
    let upstream = Upstream::ok();
    let proxy = Proxy::start(&format!("limits.idle = '2s'\n{}", route("api", &upstream.url, "")));
    for is_first in [true, false] {
        let mut caller = proxy.raw();
        if !is_first {
            caller.get("/nowhere").assert_own(404);
        }
        caller.send("GET /api/x HTTP/1.1\r\nX-Slow: ");
        wait_for("the connection to be closed", || caller.socket.write_all(b"v").is_err());
    }
}

#[test]
fn a_caller_that_stops_reading_is_closed_and_frees_the_upstream() {
    let upstream = Listener::new();
    let proxy = Proxy::start(&format!("limits.idle = '1s'\n{}", route("api", &upstream.url, "")));
    let mut caller = proxy.raw();
    caller.send(GET);
    assert_download_is_ended(&upstream);
}

#[track_caller]
fn assert_download_is_ended(upstream: &Listener) {
    let (mut far, _) = upstream.request();
    far.send("HTTP/1.1 200 OK\r\nContent-Length: 900000000\r\n\r\n");
    let filler = vec![0; 1 << 20];
    let error = (0..800).find_map(|_| far.socket.write_all(&filler).err()).unwrap();
    assert_ne!(error.kind(), std::io::ErrorKind::WouldBlock, "the upstream was left waiting");
}

#[test]
fn an_http2_caller_that_stops_reading_frees_the_upstream() {
    let upstream = Listener::new();
    let proxy = Proxy::start(&format!("limits.idle = '1s'\n{}", route("api", &upstream.url, "")));
    for has_sent_all in [true, false] {
        // It reads its socket, but never opens the stream's window again.
        let _unread = runtime().block_on(async {
            let socket = tokio::net::TcpStream::connect(&proxy.address).await.unwrap();
            let (mut sender, connection) = h2::client::handshake(socket).await.unwrap();
            tokio::spawn(connection);
            sender.send_request(http::Request::post(proxy.url("/api/x")).body(()).unwrap(), has_sent_all).unwrap()
        });
        assert_download_is_ended(&upstream);
    }
}

#[test]
#[cfg(target_os = "linux")]
fn running_out_of_descriptors_neither_stops_the_proxy_nor_makes_it_spin() {
    use rustix::process::{Pid, Resource, Rlimit, prlimit};

    let upstream = Upstream::ok();
    let proxy = Proxy::start(&route("api", &upstream.url, ""));
    let mut early = proxy.raw();
    early.get("/api/x").assert_status(200);
    let descriptors = || std::fs::read_dir(format!("/proc/{}/fd", proxy.pid())).unwrap().count() as u64;
    let limit = descriptors() + 20;
    prlimit(Pid::from_raw(proxy.pid() as i32), Resource::Nofile, Rlimit { current: Some(limit), maximum: Some(limit) })
        .unwrap();
    let crowd: Vec<_> = (0..60).map(|_| proxy.raw()).collect();
    wait_for("the descriptors to run out", || descriptors() >= limit);

    let hundredths_of_cpu = || {
        let stat = std::fs::read_to_string(format!("/proc/{}/stat", proxy.pid())).unwrap();
        stat.split(' ').skip(13).take(2).map(|ticks| ticks.parse::<u64>().unwrap()).sum::<u64>()
    };
    let (cpu_before, lines_before) = (hundredths_of_cpu(), proxy.log().lines().count());
    std::thread::sleep(Duration::from_secs(4));
    assert!(hundredths_of_cpu() - cpu_before < 30, "it spins");
    assert!(proxy.log().lines().count() - lines_before < 10, "it floods the log");
    early.get("/api/x").assert_status(200);

    drop(crowd);
    wait_for("new callers to be served", || proxy.get("/api/x").status == 200);
}
