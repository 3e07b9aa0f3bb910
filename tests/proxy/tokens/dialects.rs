//! Token replies as real servers phrase them.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

use super::token_calls;
use crate::support::*;

const JSON: &str = "application/json";

fn answered_with(status: u16, media_type: &'static str, body: &str) -> (Upstream, Proxy) {
    let body = body.to_owned();
    let server = Upstream::start(move |request| match request.path() {
        "/token" => Reply::new(status, &body).header("content-type", media_type),
        _ => Reply::ok(),
    });
    let auth =
        format!("type = 'oauth2', token_url = '{}/token', client_id = 'a', client_secret = 's3cret'", server.url);
    let proxy = Proxy::start(&route("v", &server.url, &auth));
    (server, proxy)
}

#[test]
fn every_usable_reply_gives_a_bearer_token_from_one_call() {
    let with = |fields: &str| (200, JSON, format!(r#"{{"access_token": "a+b/c=", {fields}}}"#));
    let plain = r#"{"access_token":"a+b\/c="}"#;
    let form = "access_token=a%2Bb%2Fc%3D&token_type=bearer&expires_in=3600";
    for (status, media_type, body) in [
        with(r#""token_type": "bearer", "expires_in": "3600""#),
        with(r#""token_type": "BEARER", "expires_in": 3599.5"#),
        with(r#""token_type": "BearerToken", "expires_in": "3599.5""#),
        with(r#""token_type": null, "expires_in": null, "refresh_token": null, "scope": ["a", "b"]"#),
        with(r#""expires_in": 99999999999999999999, "refresh_token": """#),
        with(r#""expires_in": 9223372036854775807, "error": null, "more": {"access_token": "another"}"#),
        (200, JSON, plain.into()),
        (200, JSON, r#"{"data": {"accessToken": "a+b/c=", "expiresIn": 3600}}"#.into()),
        (201, "application/json;charset=UTF-8", plain.into()),
        (200, "text/html", plain.into()),
        (200, JSON, format!("\u{feff}\r\n{plain}\r\n")),
        (200, "application/x-www-form-urlencoded; charset=utf-8", form.into()),
        (200, "text/plain", form.into()),
    ] {
        let (server, proxy) = answered_with(status, media_type, &body);
        for _ in 0..2 {
            assert_eq!(proxy.get("/v/api").status, 200, "{body}");
            assert_eq!(server.last().header("authorization"), "Bearer a+b/c=", "{body}");
        }
        assert_eq!(token_calls(&server), 1, "{body}");
    }
}

#[test]
fn a_lifetime_is_heeded_however_it_is_written() {
    let bodies = [
        r#"{"access_token": "a-token", "expires_in": "2"}"#.into(),
        r#"{"access_token": "a-token", "expires_in": 2.0}"#.into(),
        format!(r#"{{"access_token": "a-token", "expires_on": "{}"}}"#, unix_now() + 4),
        "access_token=a-token&expires_in=2".into(),
        format!("access_token=e30.{}.c2ln", URL_SAFE_NO_PAD.encode(json!({ "exp": unix_now() + 5 }).to_string())),
    ];
    at_once(bodies.len(), |index| {
        let (server, _proxy) = answered_with(200, "text/plain", &bodies[index]);
        wait_for(&format!("a renewal after {}", bodies[index]), || token_calls(&server) >= 2);
    });
}

#[test]
fn a_200_without_a_usable_token_is_a_failure() {
    for body in [
        r#"{"access_token": ""}"#,
        r#"{"access_token": null}"#,
        r#"{"access_token": {"value": "a-token"}}"#,
        r#"{"access_token": "a\r\nX-Admin: 1"}"#,
        r#"{"access_token": "a-token", "token_type": "DPoP"}"#,
        r#"["access_token"]"#,
        "null",
    ] {
        let (server, proxy) = answered_with(200, JSON, body);
        proxy.get("/v/api").assert_own(503);
        assert_eq!(server.calls("/api").len(), 0, "{body}");
    }
}

#[test]
fn the_error_code_in_a_200_is_logged() {
    for body in [r#"{"ok": false, "error": "bad_verification_code"}"#, "error=bad_verification_code"] {
        let (_server, proxy) = answered_with(200, "text/plain", body);
        proxy.get("/v/api").assert_own(503);
        proxy.wait_for_log("bad_verification_code");
    }
}
