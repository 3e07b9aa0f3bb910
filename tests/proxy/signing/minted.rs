//! Secrets that a recipe makes anew for each attempt stay as hidden as those that it is given.

use crate::support::*;

const RECIPE: &str = r#"
    [recipes.own]
    params.key = "secret"
    prepare.headers.X-Pass = "{{ hex(hmac_sha256(key, nonce)) }}"
    headers.Authorization = "Bearer {{ call }}"
    jwt.call = { algorithm = "HS256", key = "{{ key }}", claims = { at = "{{ now.unix }}", pin = "{{ md5_of_key }}" } }
    let.md5_of_key = "{{ hex(md5(key)) }}"
"#;

fn config(upstream: &Upstream) -> String {
    route("v", &upstream.url, "type = 'own', key = 'a-shared-key-of-thirty-two-bytes'") + RECIPE
}

#[test]
fn one_that_prepare_places_is_scrubbed_from_the_reply() {
    let upstream = Upstream::start(|request| Reply::ok().header("x-echo", &request.header("x-pass")));
    assert_eq!(Proxy::start(&config(&upstream)).get("/v/x").header("x-echo"), "*".repeat(64));
}

#[test]
fn a_jwt_that_never_changes_is_scrubbed_from_the_reply_and_masked_by_explain() {
    let upstream = Upstream::start(|request| Reply::ok().header("x-echo", &request.bearer()));
    let recipe = r#"
        headers.Authorization = "Bearer {{ pass }}"
        jwt.pass = { algorithm = "HS256", key = "{{ key }}", claims.role = "service" }
    "#;
    let proxy = super::serve(&upstream, "", recipe, "");
    let echo = proxy.get("/v/x").header("x-echo");
    let jwt = upstream.last().bearer();
    assert_eq!(echo, "*".repeat(jwt.len()));
    let shown = proxy.folder.run(&["explain", "/v/x"]).stdout;
    assert_contains(&shown, "pass.claims.role");
    assert_lacks(&shown, &jwt);
}

#[test]
fn explain_shows_a_jwts_claims_and_masks_the_secret_ones() {
    let upstream = Upstream::ok();
    let shown =
        Folder::with_config(config(&upstream)).run(&["explain", "--now", "2030-01-01T00:00:00Z", "/v/x"]).stdout;
    for part in ["call.claims.at", "1893456000", "call.claims.pin"] {
        assert_contains(&shown, part);
    }
    let longest_word = shown.split(|c: char| !c.is_ascii_alphanumeric()).map(str::len).max();
    assert!(longest_word < Some(32), "a digest or a JWT is in:\n{shown}");
}
