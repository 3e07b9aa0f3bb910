//! What a user's own recipe sees of a request, and in which order things happen to it.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use super::{mac, serve};
use crate::support::*;

const NONCE: &str = "headers.X-Nonce = '{{ nonce }}'";

fn nonces(upstream: &Upstream) -> Vec<u64> {
    upstream.seen().iter().map(|request| request.header("x-nonce").parse().unwrap()).collect()
}

#[test]
fn the_signature_is_over_the_request_as_the_upstream_gets_it() {
    let upstream = Upstream::ok();
    let recipe = r#"
        prepare.query.ts = "{{ now.millis }}"
        prepare.headers.X-Id = "{{ uuid() }}"
        query.sig = "{{ hex(hmac_sha256(key, message)) }}"
        let.message = "{{ request.method }} {{ request.url }} {{ fields }}"
        let.fields = "{{ request.header('X-Id') }}|{{ request.header('x-tenant') }}|{{ request.header('X-Debug') }}"
    "#;
    let changes = "headers.X-Tenant = 'acme'\nremove_headers = ['X-Debug']\nremove_query = ['debug']";
    let proxy = serve(&upstream, "", recipe, changes);
    let call = proxy.call("PUT", "/v/a%20b?sig=mine&debug=1&q=%2f&TS=1").header("x-debug", "1").header("x-id", "mine");
    call.send().assert_status(200);
    let sent = upstream.last();
    let (url, signature) = sent.url.split_once("&sig=").unwrap();
    assert_eq!(url, format!("{}/a%20b?q=%2f&ts={}", upstream.url, sent.query("ts")));
    assert_eq!(sent.header("x-id").len(), 36);
    assert_eq!(signature, mac(format!("PUT {url} {}|acme|", sent.header("x-id"))));
}

#[test]
fn headers_that_stop_at_the_proxy_are_not_there_to_be_signed() {
    let upstream = Upstream::ok();
    let recipe = r#"headers.X-Signed = "{{ canonical_headers('x-my-*,keep-alive,expect,authorization', ';') }}""#;
    let proxy = serve(&upstream, "", recipe, "");
    let call = proxy.call("GET", "/v/x").header("connection", "x-my-hop").header("keep-alive", "timeout=5");
    let call = call.header("x-my-hop", "1").header("x-my-b", "2").header("x-my-a", "3");
    call.header("authorization", "mine").header("expect", "100-continue").send().assert_status(200);
    assert_eq!(upstream.last().header("x-signed"), "x-my-a:3;x-my-b:2");
}

#[test]
fn a_caller_cannot_strip_the_credential_by_naming_it_in_connection() {
    let upstream = Upstream::ok();
    let proxy = serve(&upstream, "", "headers.X-Key = '{{ key }}'", "headers.X-Tenant = 'acme'");
    proxy.call("GET", "/v/x").header("connection", "X-Key, X-Tenant").send().assert_status(200);
    assert_eq!(["x-key", "x-tenant"].map(|name| upstream.last().header(name)), [super::KEY, "acme"]);
}

#[test]
fn prepare_can_keep_the_callers_value_and_an_empty_header_is_not_sent() {
    let upstream = Upstream::ok();
    let recipe = r#"
        prepare.headers.X-Version = "{{ default(request.header('X-Version'), '2030') }}"
        headers.X-Key = "{{ key }}"
        headers.X-Session = "{{ if(request.method == 'POST', 'writer', '') }}"
    "#;
    let proxy = serve(&upstream, "", recipe, "");
    proxy.call("GET", "/v/x").header("x-version", "2020").header("x-session", "mine").send().assert_status(200);
    assert_eq!(upstream.last().header("x-version"), "2020");
    assert!(!upstream.last().headers.contains_key("x-session"));
    proxy.post("/v/x", "").assert_status(200);
    assert_eq!(["x-version", "x-session"].map(|name| upstream.last().header(name)), ["2030", "writer"]);
}

#[test]
fn results_are_placed_in_the_order_written_as_a_table_or_as_pairs() {
    for recipe in ["query = { z = '1', a = '{{ key }}' }", "query = [['z', '1'], ['a', '{{ key }}']]"] {
        let upstream = Upstream::ok();
        serve(&upstream, "", recipe, "").get("/v/x?m=0").assert_status(200);
        assert_eq!(upstream.last().target, "/x?m=0&z=1&a=a-signing-key");
    }
}

#[test]
fn a_draw_is_the_same_throughout_one_attempt_and_new_in_the_next() {
    let upstream = Upstream::ok();
    let drawn = "'{{ uuid() }} {{ random_alnum(12) }} {{ nonce }} {{ now.iso }}'";
    let proxy = serve(&upstream, "", &format!("prepare.headers.X-A = {drawn}\nheaders.X-B = {drawn}"), "");
    let [first, second] = [(); 2].map(|()| {
        proxy.get("/v/x").assert_status(200);
        assert_eq!(upstream.last().header("x-a"), upstream.last().header("x-b"));
        upstream.last().header("x-a")
    });
    assert!(first.split(' ').zip(second.split(' ')).take(3).all(|(a, b)| a != b), "{first} {second}");
}

#[test]
fn text_from_a_request_cannot_become_a_header_of_its_own() {
    let upstream = Upstream::ok();
    let proxy = serve(&upstream, "", "headers.X-Echo = '{{ urldecode(request.query) }}'", "");
    let reply = proxy.get("/v/x?a%0d%0aX-Admin:%201");
    reply.assert_own(reply.status);
    assert_eq!(upstream.seen().len(), 0);
}

#[test]
fn a_users_recipe_shadows_a_built_in_one_and_a_param_a_built_in_name() {
    let upstream = Upstream::ok();
    let recipe =
        "[recipes.convertapi]\nparams.nonce = 'text'\nlet.hex = '{{ hex(nonce) }}'\nheaders.X-Own = '{{ hex }}'";
    let proxy = Proxy::start(&(route("v", &upstream.url, "type = 'convertapi', nonce = 'AB'") + recipe));
    proxy.get("/v/user").assert_status(200);
    assert_eq!(upstream.last().header("x-own"), "4142");
}

#[test]
fn params_are_converted_at_load_whatever_their_source() {
    let upstream = Upstream::ok();
    let recipe = r#"
        [recipes.own]
        params = { count = "int", ttl = "duration", zone = { default = "eu" } }
        headers.X-Own = "{{ count * 2 }} {{ ttl }} {{ zone }}"
    "#;
    let config = route("v", &upstream.url, "type = 'own', count = { env = 'COUNT' }, ttl = { file = 'ttl' }") + recipe;
    Proxy::with(&config).env("COUNT", "21").file("ttl", "2m\n").start().get("/v/x").assert_status(200);
    assert_eq!(upstream.last().header("x-own"), "42 120 eu");
}

#[test]
fn nonces_never_repeat_over_workers_and_keep_rising_over_a_reload() {
    let upstream = Upstream::ok();
    let proxy = serve(&upstream, "workers = 4", NONCE, "");
    assert_eq!(at_once(50, |_| proxy.get("/v/x").status), [200; 50]);
    let mut before = nonces(&upstream);
    before.sort();
    assert!(before.is_sorted_by(|a, b| a < b));

    let config = std::fs::read_to_string(proxy.folder.path("credlane.toml")).unwrap();
    proxy.folder.write("credlane.toml", config + "\nheaders.X-Reloaded = 'yes'");
    wait_for("the reload", || proxy.get("/v/x").status == 200 && upstream.last().header("x-reloaded") == "yes");
    before.extend(&nonces(&upstream)[50..]);
    assert!(before.is_sorted_by(|a, b| a < b));
}

#[test]
fn serial_keeps_one_request_in_flight_over_routes_so_nonces_arrive_in_order() {
    let busy = AtomicBool::new(false);
    let upstream = Upstream::start(move |_| {
        let overlapped = busy.swap(true, Ordering::SeqCst);
        std::thread::sleep(Duration::from_millis(5));
        busy.store(false, Ordering::SeqCst);
        Reply::new(if overlapped { 409 } else { 200 }, "")
    });
    let routes = ["a", "b"].map(|name| route(name, &upstream.url, "") + "auth = 'shared'\n").concat();
    let recipe = format!("[credentials.shared]\ntype = 'own'\n[recipes.own]\nserial = true\n{NONCE}");
    let proxy = Proxy::start(&format!("workers = 4\n{routes}{recipe}"));
    assert_eq!(at_once(30, |index| proxy.get(["/a/x", "/b/x"][index % 2]).status), [200; 30]);
    assert!(nonces(&upstream).is_sorted_by(|a, b| a < b));
}

#[test]
fn a_serial_request_that_times_out_lets_the_next_one_go() {
    let gate = Gate::default();
    let upstream = Upstream::start(gate.before(|_| Reply::ok()));
    let proxy = serve(&upstream, "", &format!("serial = true\ntimeout = 2\n{NONCE}"), "");
    proxy.get("/v/x").assert_own(504);
    upstream.answer(|_| Reply::ok());
    proxy.get("/v/x").assert_status(200);
    gate.open();
}

#[test]
fn a_routes_rules_and_removals_add_to_the_recipes() {
    let upstream = Upstream::ok();
    let lists = |name| format!("deny = ['/{name}']\nremove_headers = ['x-{name}']\nremove_query = ['{name}']\n");
    let proxy = serve(&upstream, "", &(lists("a") + NONCE), &lists("b"));
    proxy.get("/v/a").assert_own(403);
    proxy.get("/v/b").assert_own(403);
    proxy.call("GET", "/v/c?a=1&b=2").header("x-a", "1").header("x-b", "2").send().assert_status(200);
    let sent = upstream.last();
    assert_eq!([sent.header("x-a"), sent.header("x-b"), sent.target], ["", "", "/c"]);
}
