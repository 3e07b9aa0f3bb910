use rcgen::KeyPair;

use crate::support::*;

/// What the upstream gets when a caller brings credentials of its own.
fn sent_with(auth: &str) -> Request {
    let upstream = Upstream::ok();
    let proxy = Proxy::start(&route("v", &upstream.url, auth));
    let call = proxy.call("GET", "/v/x?api_key=mine&a=%7e&API_KEY=mine&api%5Fkey&b");
    let call = call.header("authorization", "Bearer mine").header("authorization", "Basic bWluZQ==");
    call.header("x-api-key", "mine").header("x-api-key", "mine too").send().assert_status(200);
    upstream.last()
}

#[test]
fn bearer_replaces_every_authorization_of_the_callers() {
    assert_eq!(sent_with("type = 'bearer', token = 'the-token'").header("authorization"), "Bearer the-token");
}

#[test]
fn basic_encodes_utf8_and_never_reads_a_password_as_a_template() {
    let sent = sent_with("type = 'basic', username = 'zoë', password = 'a:b {{ now.unix }}'");
    assert_eq!(sent.header("authorization"), basic("zoë", "a:b {{ now.unix }}"));
}

#[test]
fn a_basic_username_that_is_the_key_is_kept_out_of_replies() {
    let upstream = Upstream::start(|_| Reply::new(401, "no such key: the-real-key"));
    let config = route("v", &upstream.url, "type = 'basic', username = { env = 'KEY' }, password = 'api_token'");
    assert_eq!(Proxy::with(&config).env("KEY", "the-real-key").start().get("/v/x").text(), "no such key: ************");
}

#[test]
fn header_replaces_the_callers_and_drops_its_authorization() {
    let sent = sent_with("type = 'header', name = 'X-API-Key', value = 'the-key'");
    assert_eq!([sent.header("x-api-key"), sent.header("authorization")], ["the-key", ""]);
}

#[test]
fn query_replaces_every_spelling_of_its_name_and_leaves_the_rest_alone() {
    let sent = sent_with("type = 'query', name = 'api_key', value = 'a&b=c d+é'");
    assert_eq!(sent.target, "/x?a=%7e&b&api_key=a%26b%3Dc%20d%2B%C3%A9");
    assert_eq!(sent.header("authorization"), "");
}

#[test]
fn a_jwt_verifies_under_every_algorithm() {
    let pair = |algorithm| {
        let pair = KeyPair::generate_for(algorithm).unwrap();
        (pair.serialize_pem(), pair.public_key_raw().to_vec())
    };
    let keys = [
        (&["HS256", "HS384", "HS512"][..], ("s".repeat(64), vec![b's'; 64])),
        (&["RS256", "RS384", "RS512", "PS256", "PS384", "PS512"], pair(&rcgen::PKCS_RSA_SHA256)),
        (&["ES256"], pair(&rcgen::PKCS_ECDSA_P256_SHA256)),
        (&["ES384"], pair(&rcgen::PKCS_ECDSA_P384_SHA384)),
        (&["EdDSA"], pair(&rcgen::PKCS_ED25519)),
    ];
    for (algorithms, (private, public)) in keys {
        for algorithm in algorithms {
            let sent = sent_with(&format!("type = 'jwt', algorithm = '{algorithm}', key = '''{private}'''"));
            assert!(Jwt::verify(&sent.bearer(), algorithm, &public).is_some(), "{algorithm}");
        }
    }
}

const JWT_KEY: &str = "a-shared-key-of-thirty-two-bytes";

fn jwt_with(settings: &str) -> Jwt {
    let sent = sent_with(&format!("type = 'jwt', algorithm = 'HS256', key = '{JWT_KEY}', {settings}"));
    Jwt::verify(&sent.bearer(), "HS256", JWT_KEY.as_bytes()).unwrap()
}

#[test]
fn a_jwt_is_backdated_a_little_for_clocks_that_lag() {
    for (settings, lifetime, skew) in [("", 300, 30), ("lifetime = '1h'", 3600, 30), ("lifetime = 100", 100, 10)] {
        let before = unix_now();
        let claims = jwt_with(settings).claims;
        let issued = claims["iat"].as_i64().unwrap();
        assert!((before..=unix_now()).contains(&(issued + skew)), "{claims}");
        assert_eq!(claims["exp"], issued + lifetime);
    }
}

#[test]
fn claims_keep_their_types_and_may_be_templates() {
    let claims =
        r#"env = 'prod', n = 7, on = true, aud = ['a', 'b"'], exp = '{{ 40 + 2 }}', at = '{{ request.path }}'"#;
    let mut jwt = jwt_with(&format!("header.kid = 'key-1', claims = {{ {claims} }}"));
    assert_eq!(jwt.header, json!({ "alg": "HS256", "typ": "JWT", "kid": "key-1" }));
    jwt.claims.as_object_mut().unwrap().remove("iat").unwrap();
    assert_eq!(jwt.claims, json!({ "env": "prod", "n": 7, "on": true, "aud": ["a", "b\""], "exp": 42, "at": "/x" }));
}

#[test]
fn claims_that_look_like_a_source_are_claims() {
    assert_eq!(jwt_with("claims = { env = 'prod' }").claims["env"], "prod");
}

#[test]
fn an_expired_jwt_is_never_reused() {
    let upstream = Upstream::ok();
    let auth = format!("type = 'jwt', algorithm = 'HS256', key = '{JWT_KEY}', lifetime = 2");
    let proxy = Proxy::start(&route("v", &upstream.url, &auth));
    throughout(2.5, || {
        let before = unix_now();
        proxy.get("/v/x").assert_status(200);
        let claims = Jwt::verify(&upstream.last().bearer(), "HS256", JWT_KEY.as_bytes()).unwrap().claims;
        assert!(claims["exp"].as_i64().unwrap() > before, "{claims}");
    });
}
