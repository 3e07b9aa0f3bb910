//! Stopping and reloading while requests are under way.

use std::net::TcpStream;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use crate::support::*;

const GET: &str = "GET /api/x HTTP/1.1\r\nHost: localhost\r\n\r\n";
const EVENTS: &str = "HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\nTransfer-Encoding: chunked\r\n\r\n";

fn wait_until_closed(proxy: &Proxy) {
    wait_for("the listener to close", || TcpStream::connect(&proxy.address).is_err());
}

/// The two ends of a reply that has begun.
fn open_stream(proxy: &Proxy, upstream: &Listener) -> (Raw, Raw) {
    let mut caller = proxy.raw();
    caller.send(GET);
    let (mut far, _) = upstream.request();
    far.send(EVENTS);
    caller.head().assert_status(200);
    (caller, far)
}

fn assert_flows(caller: &mut Raw, far: &mut Raw) {
    far.send("4\r\ntick\r\n");
    caller.read_until("tick\r\n");
}

#[test]
fn idle_connections_do_not_hold_up_the_exit() {
    for signal in [Signal::TERM, Signal::INT] {
        let upstream = Upstream::ok();
        let mut proxy = Proxy::start(&format!("shutdown.timeout = '5m'\n{}", route("api", &upstream.url, "")));
        let (_silent, mut used) = (proxy.raw(), proxy.raw());
        used.get("/api/x").assert_status(200);
        proxy.signal(signal);
        assert_eq!(proxy.wait(), Some(0));
    }
}

#[test]
fn requests_under_way_are_finished_and_logged_before_the_exit() {
    let gate = Gate::default();
    let held = gate.clone();
    let upstream = Upstream::start(move |_| {
        held.wait();
        Reply::new(200, vec![b'a'; 3 << 20])
    });
    let mut proxy = Proxy::start(&format!("shutdown.timeout = '5m'\n{}", route("api", &upstream.url, "")));
    let calls = [proxy.call("GET", "/api/old"), proxy.call("GET", "/api/new").http2()];
    let calls = calls.map(|call| std::thread::spawn(|| call.send()));
    wait_for("both requests", || upstream.seen().len() == 2);
    proxy.signal(Signal::TERM);
    wait_until_closed(&proxy);
    gate.open();
    for call in calls {
        assert_eq!(call.join().unwrap().assert_status(200).body.len(), 3 << 20);
    }
    assert_eq!(proxy.wait(), Some(0));
    assert_contains(&proxy.log(), "/old");
    assert_contains(&proxy.log(), "/new");
}

#[test]
fn new_callers_are_served_during_the_delay_while_readiness_is_off() {
    let upstream = Upstream::ok();
    let proxy = Proxy::with(&format!("shutdown.delay = '5m'\n{}", route("api", &upstream.url, ""))).admin().start();
    wait_for("readiness", || proxy.admin("/readyz").status == 200);
    proxy.signal(Signal::TERM);
    wait_for("readiness to end", || proxy.admin("/readyz").status == 503);
    throughout(1.0, || {
        proxy.get("/api/x").assert_status(200);
        proxy.admin("/healthz").assert_status(200);
        assert_eq!(proxy.admin("/readyz").assert_status(503).text(), "draining\n");
    });
}

#[test]
fn an_endless_stream_is_cut_after_the_delay_and_the_timeout_and_the_exit_is_clean() {
    let upstream = Listener::new();
    let top = "shutdown = { delay = '2s', timeout = '3s' }";
    let mut proxy = Proxy::start(&format!("{top}\n{}", route("api", &upstream.url, "")));
    let (mut caller, mut far) = open_stream(&proxy, &upstream);
    let signalled = Instant::now();
    proxy.signal(Signal::TERM);
    assert_flows(&mut caller, &mut far);
    assert_eq!(caller.read_to_end(), "", "a last chunk would pass for a clean end");
    assert!(signalled.elapsed() >= Duration::from_secs(5), "cut after {:?}", signalled.elapsed());
    assert_eq!(proxy.wait(), Some(0));
}

#[test]
fn a_stream_keeps_flowing_while_the_proxy_drains() {
    let upstream = Listener::new();
    let mut proxy = Proxy::start(&format!("shutdown.timeout = '5m'\n{}", route("api", &upstream.url, "")));
    let (mut caller, mut far) = open_stream(&proxy, &upstream);
    proxy.signal(Signal::TERM);
    wait_until_closed(&proxy);
    assert_flows(&mut caller, &mut far);
    far.send("0\r\n\r\n");
    assert_eq!(caller.read_to_end(), "0\r\n\r\n");
    drop(caller);
    assert_eq!(proxy.wait(), Some(0));
}

#[test]
fn ctrl_c_skips_the_delay_and_a_second_one_ends_the_drain() {
    let upstream = Listener::new();
    let top = "shutdown = { delay = '5m', timeout = '5m' }";
    let mut proxy = Proxy::start(&format!("{top}\n{}", route("api", &upstream.url, "")));
    let (mut caller, mut far) = open_stream(&proxy, &upstream);
    proxy.signal(Signal::INT);
    wait_until_closed(&proxy);
    assert_flows(&mut caller, &mut far);
    proxy.signal(Signal::INT);
    assert_eq!(proxy.wait(), Some(0));
}

#[test]
fn a_hundred_reloads_under_load_fail_no_request_and_cut_no_stream() {
    let events = Listener::new();
    let upstream = Upstream::start(|request| Reply::new(200, request.bearer()));
    let config = |round: usize| {
        let auth = format!("type = 'bearer', token = '{round}'");
        format!("log.access = false\n{}{}", route("api", &events.url, &auth), route("load", &upstream.url, &auth))
    };
    let proxy = Proxy::start(&config(0));
    let (mut caller, mut far) = open_stream(&proxy, &events);
    let round_of = |reply: Response| reply.assert_status(200).text().parse::<usize>().unwrap();

    let done = AtomicBool::new(false);
    let load = |call: &mut dyn FnMut() -> Response| {
        let mut latest = 0;
        // The bound ends the load even if the test's own thread has failed.
        for _ in (0..20_000).take_while(|_| !done.load(Relaxed)) {
            let round = round_of(call());
            assert!(round >= latest, "round {round} came after round {latest}");
            latest = round;
            std::thread::sleep(Duration::from_millis(1));
        }
        assert!(done.load(Relaxed), "the load ended before the reloads did");
    };
    std::thread::scope(|scope| {
        let mut kept_open = proxy.raw();
        scope.spawn(move || load(&mut || kept_open.get("/load")));
        scope.spawn(|| load(&mut || proxy.post("/load", "a body")));
        scope.spawn(|| load(&mut || proxy.call("POST", "/load").http2().body("a body").send()));
        for round in 1..=100 {
            proxy.configure(&config(round));
            proxy.signal(Signal::HUP);
            wait_for("the reload", || round_of(proxy.get("/load")) == round);
            assert_flows(&mut caller, &mut far);
        }
        done.store(true, Relaxed);
    });
    let connections = upstream.seen().iter().map(|request| request.connection).max().unwrap();
    assert!(connections < 50, "{connections} connections: the pool was not kept");
}
