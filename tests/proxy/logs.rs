//! The access log, and how lines reach standard error.

use std::io::{BufRead, BufReader, Lines, PipeReader};

use crate::admin::metric;
use crate::support::*;

fn requests(proxy: &Proxy) -> Vec<Value> {
    proxy.events().into_iter().filter(|event| event["message"] == "request").collect()
}

#[track_caller]
fn line_for(proxy: &Proxy, path: &str) -> Value {
    wait_for_some(path, || requests(proxy).into_iter().find(|line| line["path"] == path))
}

#[test]
fn a_line_says_who_did_what_with_which_credential() {
    let upstream = Upstream::start(|_| Reply::new(201, ""));
    let proxy = Proxy::start(&format!(
        "callers.shop.token = 'the-callers-own-token'\n\
         [credentials.key]\ntype = 'query'\nname = 'key'\nvalue = 'the-upstreams-secret'\n\
         [routes.api]\nupstream = '{}/v1'\nauth = 'key'\n",
        upstream.url
    ));
    let mut caller = proxy.raw();
    caller.send("DELETE /api/items/7?card=4111&bare-value HTTP/1.1\r\nHost: localhost\r\n");
    caller.send("Authorization: Bearer the-callers-own-token\r\n\r\n").response().assert_status(201);

    let line = line_for(&proxy, "/api/items/7");
    assert_eq!(
        line,
        json!({
            "time": line["time"], "level": "info", "message": "request",
            "caller": "shop", "peer": caller.socket.local_addr().unwrap().to_string(),
            "route": "api", "credential": "key", "method": "DELETE", "path": "/api/items/7",
            "status": 201, "duration_ms": line["duration_ms"], "attempts": 1,
        })
    );
    let time: jiff::Timestamp = line["time"].as_str().unwrap().parse().unwrap();
    assert!((0..600).contains(&jiff::Timestamp::now().duration_since(time).as_secs()));
    for private in ["card=", "bare-value", "the-callers-own-token", "the-upstreams-secret"] {
        assert_lacks(&proxy.log(), private);
    }
}

#[test]
fn refused_and_unrouted_requests_are_logged_with_the_code_that_the_caller_got() {
    let proxy = Proxy::start(&(route("api", "http://127.0.0.1:1", "") + "deny = ['/private']\n"));
    for (path, status, route) in
        [("/nowhere", 404, None), ("/api/private", 403, Some("api")), ("/api/up", 502, Some("api"))]
    {
        let reply = proxy.get(path);
        let line = line_for(&proxy, path);
        assert_eq!(json!([line["status"], line["route"], line["attempts"]]), json!([status, route, 0]));
        assert_contains(&reply.header("proxy-status"), &format!("error={}", line["error"].as_str().unwrap()));
    }
}

#[test]
fn a_caller_that_hangs_up_is_logged_as_499() {
    let upstream = Listener::new();
    let proxy = Proxy::start(&route("api", &upstream.url, ""));
    let mut caller = proxy.raw();
    caller.send("GET /api/slow HTTP/1.1\r\nHost: localhost\r\n\r\n");
    let _unanswered = upstream.request();
    drop(caller);
    let line = line_for(&proxy, "/api/slow");
    assert_eq!(json!([line["status"], line["attempts"]]), json!([499, 1]));
}

#[test]
fn a_stream_is_logged_once_when_it_ends() {
    let upstream = Listener::new();
    let mut proxy = Proxy::start(&route("api", &upstream.url, ""));
    let mut caller = proxy.raw();
    caller.send("GET /api/events HTTP/1.1\r\nHost: localhost\r\n\r\n");
    let (mut feed, _) = upstream.request();
    feed.send("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\n");
    caller.head().assert_status(200);
    throughout(0.3, || assert!(requests(&proxy).is_empty()));
    feed.send("0\r\n\r\n");
    assert!(line_for(&proxy, "/api/events")["duration_ms"].as_f64().unwrap() >= 300.0);
    proxy.stop();
    assert_eq!(requests(&proxy).len(), 1);
}

#[test]
fn a_stream_and_a_websocket_that_the_exit_cuts_short_are_logged() {
    let upstream = Listener::new();
    let mut proxy = Proxy::start(&format!("shutdown.timeout = '1s'\n{}", route("api", &upstream.url, "")));
    let upgrade = "Connection: Upgrade\r\nUpgrade: websocket\r\n";
    let _open =
        [(200, "", "Transfer-Encoding: chunked\r\n"), (101, upgrade, upgrade)].map(|(status, asks, answers)| {
            let mut caller = proxy.raw();
            caller.send(format!("GET /api/{status} HTTP/1.1\r\nHost: localhost\r\n{asks}\r\n"));
            let (mut feed, _) = upstream.request();
            feed.send(format!("HTTP/1.1 {status} Yes\r\n{answers}\r\n"));
            caller.head().assert_status(status);
            (caller, feed)
        });
    assert_eq!(proxy.stop(), Some(0));
    assert_eq!(line_for(&proxy, "/api/200")["status"], 200);
    assert_eq!(line_for(&proxy, "/api/101")["status"], 101);
}

#[test]
fn every_request_has_its_line_by_the_time_of_the_exit() {
    let upstream = Upstream::ok();
    let mut proxy = Proxy::start(&format!("workers = 3\n{}", route("api", &upstream.url, "")));
    at_once(6, |_| {
        let mut caller = proxy.raw();
        (0..100).for_each(|_| assert_eq!(caller.get("/api/").status, 200));
    });
    assert_eq!(proxy.stop(), Some(0));
    assert_eq!(requests(&proxy).len(), 600);
}

#[test]
fn a_reload_changes_the_format_and_turns_the_access_log_off() {
    let upstream = Upstream::ok();
    let mut proxy = Proxy::start(&route("json", &upstream.url, ""));
    proxy.configure(&format!("log.format = 'text'\n{}", route("text", &upstream.url, "")));
    wait_for("a line of text", || {
        proxy.get("/text/a");
        proxy.log().contains(" route=text method=GET path=/text/a status=200 duration_ms=")
    });
    proxy.configure(&format!("log.access = false\n{}", route("off", &upstream.url, "")));
    wait_for("the reload", || proxy.get("/off/").status == 200);
    proxy.get("/off/unlogged").assert_status(200);
    proxy.stop();
    assert_lacks(&proxy.log(), "unlogged");
}

/// A proxy whose log goes to a pipe, which has been read up to the listeners' addresses; and its admin URL.
fn logging_to_a_pipe(upstream: &Upstream) -> (Proxy, String, Lines<BufReader<PipeReader>>) {
    let (reader, writer) = std::io::pipe().unwrap();
    let config = format!("workers = 1\n{}", route("api", &upstream.url, ""));
    let mut proxy = Proxy::with(&config).env("RUST_LOG", "trace").admin().log_to(writer).spawn();
    let (mut lines, mut admin) = (BufReader::new(reader).lines(), String::new());
    while proxy.address.is_empty() || admin.is_empty() {
        let event: Value = serde_json::from_str(&lines.next().unwrap().unwrap()).unwrap_or_default();
        match (event["listener"].as_str(), event["address"].as_str()) {
            (Some("main"), Some(address)) => proxy.address = address.into(),
            (Some("admin"), Some(address)) => admin = format!("http://{address}"),
            _ => {}
        }
    }
    (proxy, admin, lines)
}

/// Logs more than the pipe and credlane's buffers hold.
fn overfill(proxy: &Proxy) {
    let (mut caller, target) = (proxy.raw(), format!("/api/{}", "x".repeat(4000)));
    (0..1200).for_each(|_| assert_eq!(caller.get(&target).status, 200));
}

fn dropped(admin: &str) -> f64 {
    metric(&Call::new("GET", &format!("{admin}/metrics")).send().text(), "log_lines_dropped_total").unwrap()
}

#[test]
fn a_blocked_log_holds_up_no_request_and_owns_up_to_what_it_dropped() {
    let upstream = Upstream::ok();
    let (mut proxy, admin, lines) = logging_to_a_pipe(&upstream);
    overfill(&proxy);
    assert!(dropped(&admin) > 0.0);

    let reader = std::thread::spawn(|| lines.map(Result::unwrap).collect::<Vec<_>>());
    assert_eq!(proxy.stop(), Some(0));
    let lines = reader.join().unwrap();
    let events: Vec<Value> = lines.iter().map(|line| serde_json::from_str(line).unwrap()).collect();
    let written = events.iter().filter(|event| event["message"] == "request").count() as u64;
    let admitted: u64 = events.iter().filter_map(|event| event["lines"].as_u64()).sum();
    assert_eq!(written + admitted, 1200);
}

#[test]
fn a_blocked_log_holds_up_neither_a_reload_nor_the_exit() {
    let upstream = Upstream::ok();
    let (mut proxy, _, _unread) = logging_to_a_pipe(&upstream);
    overfill(&proxy);
    proxy.configure(&route("new", &upstream.url, ""));
    wait_for("the reload", || proxy.get("/new/").status == 200);
    assert_eq!(proxy.stop(), Some(0));
}

#[test]
fn a_closed_log_stops_nothing() {
    let upstream = Upstream::ok();
    let (mut proxy, admin, lines) = logging_to_a_pipe(&upstream);
    drop(lines);
    wait_for("a dropped line", || {
        proxy.get("/api/").assert_status(200);
        dropped(&admin) > 0.0
    });
    assert_eq!(proxy.stop(), Some(0));
}
