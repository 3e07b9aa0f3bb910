//! When a body is held, how much of it, and what is spliced into it.

use super::{mac, serve};
use crate::support::*;

const SIGNS_BODY: &str = "headers.X-Sign = '{{ hex(hmac_sha256(key, request.body)) }}'";
const CHUNKED: &str = "POST /v/x HTTP/1.1\r\nHost: localhost\r\nTransfer-Encoding: chunked\r\n\r\n";
const FORM: &str = "application/x-www-form-urlencoded";

fn head_for(length: usize) -> String {
    format!("POST /v/x HTTP/1.1\r\nHost: localhost\r\nContent-Length: {length}\r\n\r\n")
}

#[test]
fn a_signed_body_waits_until_it_is_whole_and_goes_with_its_length() {
    let upstream = Upstream::ok();
    let proxy = serve(&upstream, "", &format!("{SIGNS_BODY}\nheaders.X-Time = '{{{{ now.millis }}}}'"), "");
    let mut caller = proxy.raw();
    caller.send(CHUNKED).send("3\r\nabc\r\n");
    throughout(0.3, || assert_eq!(upstream.body_bytes(), 0));
    let last_byte = jiff::Timestamp::now().as_millisecond();
    caller.send("4\r\ndefg\r\n0\r\n\r\n").response().assert_status(200);
    let sent = upstream.last();
    assert_eq!([sent.header("content-length"), sent.header("transfer-encoding")], ["7", ""]);
    assert_eq!(sent.header("x-sign"), mac("abcdefg"));
    assert!(sent.header("x-time").parse::<i64>().unwrap() >= last_byte, "it was signed before the body was in");
}

#[test]
fn a_body_that_is_broken_off_is_never_signed() {
    let upstream = Upstream::ok();
    let proxy = serve(&upstream, "", SIGNS_BODY, "");
    let mut caller = proxy.raw();
    caller.send(head_for(10)).send("half").socket.shutdown(std::net::Shutdown::Write).unwrap();
    caller.read_to_end();
    assert_eq!((upstream.seen().len(), upstream.body_bytes()), (0, 0));
}

#[test]
fn a_body_that_is_not_signed_streams_and_has_no_cap() {
    let upstream = Upstream::ok();
    let proxy = serve(&upstream, "", "headers.X-Sign = '{{ hex(hmac_sha256(key, request.path)) }}'", "max_body = 4");
    let mut caller = proxy.raw();
    caller.send(CHUNKED).send("6\r\nfirst \r\n");
    wait_for("the first chunk", || upstream.body_bytes() == 6);
    caller.send("4\r\nlast\r\n0\r\n\r\n").response().assert_status(200);
    assert_eq!(upstream.last().text(), "first last");
}

#[test]
fn a_body_past_max_body_is_a_413_whether_declared_or_not() {
    let upstream = Upstream::ok();
    let proxy = serve(&upstream, "", SIGNS_BODY, "max_body = '1KiB'");
    assert_contains(&proxy.raw().send(head_for(1025)).response().assert_own(413).text(), "max_body");
    proxy.raw().send(format!("{CHUNKED}401\r\n{}\r\n", "x".repeat(1025))).response().assert_own(413);
    assert_eq!(upstream.seen().len(), 0);
    proxy.post("/v/x", [b'x'; 1024]).assert_status(200);
}

#[test]
fn held_bodies_share_one_budget_which_is_given_back() {
    let upstream = Upstream::ok();
    let gate = Gate::default();
    upstream.answer(gate.before(|_| Reply::ok()));
    let proxy = serve(&upstream, "limits.buffered = '100KiB'", SIGNS_BODY, "max_body = '64KiB'");
    let body = [b'x'; 60_000];
    let mut holder = proxy.raw();
    holder.send(head_for(body.len())).send(body);
    wait_for("the first body", || upstream.seen().len() == 1);
    assert_ne!(proxy.raw().send(head_for(body.len())).send(body).response().assert_own(503).header("retry-after"), "");
    gate.open();
    holder.response().assert_status(200);
    for _ in 0..5 {
        holder.send(head_for(body.len())).send(body).response().assert_status(200);
    }
}

#[test]
fn fields_are_spliced_into_a_form_or_json_object_and_other_bytes_are_left_alone() {
    let upstream = Upstream::ok();
    let recipe = format!("prepare.body = {{ nonce = '{{{{ 40 + 2 }}}}', note = 'a\"&b' }}\n{SIGNS_BODY}");
    let proxy = serve(&upstream, "", &recipe, "");
    let post = |media_type, body: &str| {
        proxy.call("POST", "/v/x").header("content-type", media_type).body(body).send().assert_status(200);
        let sent = upstream.last();
        assert_eq!(sent.header("x-sign"), mac(&sent.body));
        assert_eq!(sent.header("content-length"), sent.body.len().to_string());
        sent
    };

    let form = post(FORM, "z=%7e+1&nonce=mine&a");
    assert_eq!(form.text(), "z=%7e+1&nonce=42&a&note=a%22%26b");

    let kept = r#""price" : 1.10, "big":12345678901234567890123,"in":{"nonce":"\u00e9}"}"#;
    for media_type in ["application/json", "application/vnd.api+json; charset=utf-8"] {
        let json = post(media_type, &format!(r#" {{{kept}, "nonce":"mine"}}"#));
        assert_contains(&json.text(), kept);
        assert_lacks(&json.text(), "mine");
        assert_eq!((&json.json()["nonce"], &json.json()["note"]), (&json!(42), &json!("a\"&b")));
    }
    assert_eq!(post("application/json", "{ }").json(), json!({ "nonce": 42, "note": "a\"&b" }));
}

#[test]
fn an_empty_post_becomes_a_form_and_an_empty_get_stays_empty() {
    let upstream = Upstream::ok();
    let proxy = serve(&upstream, "", "body.api_key = '{{ key }}'", "");
    proxy.post("/v/x", "").assert_status(200);
    assert_eq!([upstream.last().header("content-type"), upstream.last().text()], [FORM, "api_key=a-signing-key"]);
    proxy.get("/v/x").assert_status(200);
    assert_eq!([upstream.last().header("content-type"), upstream.last().text()], ["", ""]);
}

#[test]
fn a_body_that_cannot_take_a_field_is_refused_and_not_sent_bare() {
    let upstream = Upstream::ok();
    let proxy = serve(&upstream, "", "body.api_key = '{{ key }}'", "");
    for (media_type, body) in [("application/json", "[1]"), ("application/json", "{\"a\":"), ("image/png", "pixels")] {
        proxy.call("POST", "/v/x").header("content-type", media_type).body(body).send().assert_own(400);
    }
    assert_eq!(upstream.seen().len(), 0);
}
