//! Grants, ways for a client to prove itself, and discovery.

use rcgen::KeyPair;

use super::token_calls;
use crate::support::*;

/// Logs in, and again after a revocation, since nothing that works once may be sent twice.
fn logs_in_twice(server: &StandIn<OAuth>, launch: Launch) -> Proxy {
    let proxy = launch.start();
    proxy.get("/v/api").assert_status(200);
    server.state().access.revoke_all();
    proxy.get("/v/api").assert_status(200);
    assert_eq!(token_calls(server), 2);
    proxy
}

fn with_settings(server: &StandIn<OAuth>, settings: &str) -> Launch {
    Proxy::with(&route("v", &server.url, &format!("{}, {settings}", server.auth())))
}

fn without_secret(server: &Upstream, settings: &str) -> String {
    let auth = format!("type = 'oauth2', token_url = '{}/token', client_id = '{}'", server.url, OAuth::CLIENT_ID);
    route("v", &server.url, &format!("{auth}, {settings}"))
}

fn server_for(client_auth: ClientAuth) -> StandIn<OAuth> {
    let server = StandIn::start(OAuth::new(3600));
    server.state().client_auth = client_auth;
    server
}

#[test]
fn the_client_secret_goes_in_the_one_place_that_client_auth_names() {
    for (name, way) in [("basic", ClientAuth::Basic), ("basic_raw", ClientAuth::BasicRaw), ("body", ClientAuth::Body)] {
        let server = server_for(way);
        logs_in_twice(&server, with_settings(&server, &format!("client_auth = '{name}'")));
    }
}

#[test]
fn a_public_client_sends_only_its_id() {
    let server = server_for(ClientAuth::None);
    let grant = format!("client_auth = 'none', grant = 'refresh_token', refresh_token = '{}'", server.state().refresh);
    logs_in_twice(&server, Proxy::with(&without_secret(&server, &grant)));
}

#[test]
fn private_key_jwt_sends_a_new_assertion_each_time() {
    let (server, key) =
        (server_for(ClientAuth::PrivateKeyJwt), KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap());
    server.state().public_key = key.public_key_raw().into();
    let settings = "client_auth = 'private_key_jwt', algorithm = 'ES256', key = { file = 'key' }, header.kid = 'k1'";
    logs_in_twice(&server, Proxy::with(&without_secret(&server, settings)).file("key", key.serialize_pem()));
    let assertion = server.calls("/token")[0].form("client_assertion");
    assert_eq!(Jwt::verify(&assertion, "ES256", key.public_key_raw()).unwrap().header["kid"], "k1");
}

#[test]
fn a_client_certificate_and_extra_roots_serve_the_token_call_too() {
    let ca = Ca::new();
    let (server, client) = (StandIn::over(ca.transport(&["h2", "http/1.1"]), OAuth::new(3600)), ca.issue(&["client"]));
    server.state().client_auth = ClientAuth::Tls(client.der);
    let config = without_secret(&server, "client_auth = 'tls'") + "tls = { ca = 'ca', cert = 'cert', key = 'key' }";
    logs_in_twice(&server, Proxy::with(&config).file("ca", ca.pem()).file("cert", client.cert).file("key", client.key));
}

#[test]
fn scope_and_params_are_sent_escaped() {
    let server = server_for(ClientAuth::Basic);
    logs_in_twice(&server, with_settings(&server, "scope = 'read a&b', params.audience = 'https://api/?x=1&y'"));
    let call = &server.calls("/token")[0];
    assert_eq!([call.form("scope"), call.form("audience")], ["read a&b", "https://api/?x=1&y"]);
    assert_contains(&call.header("accept"), "application/json");
}

#[test]
fn the_refresh_token_grant_follows_the_rotation() {
    let server = server_for(ClientAuth::Basic);
    logs_in_twice(&server, Proxy::with(&route("v", &server.url, &server.rotating_auth())));
}

#[test]
fn a_refresh_token_that_the_server_does_not_rotate_is_kept() {
    let server = server_for(ClientAuth::Basic);
    server.intercept("/token", |_| Reply::json(200, json!({ "access_token": "a-token", "expires_in": 1 })));
    let _proxy = Proxy::start(&route("v", &server.url, &server.rotating_auth()));
    wait_for("a renewal", || token_calls(&server) >= 2);
    assert_eq!(server.calls("/token")[1].form("refresh_token"), OAuth::FIRST_REFRESH_TOKEN);
}

fn password_grant() -> String {
    format!("grant = 'password', username = '{}', password = '{}'", OAuth::USERNAME, OAuth::PASSWORD)
}

#[test]
fn the_password_grant_prefers_its_refresh_token() {
    let server = server_for(ClientAuth::Basic);
    logs_in_twice(&server, with_settings(&server, &password_grant()));
    assert_eq!(server.calls("/token")[1].form("grant_type"), "refresh_token");
}

#[test]
fn the_password_grant_falls_back_to_the_password() {
    let server = server_for(ClientAuth::Basic);
    let proxy = with_settings(&server, &password_grant()).start();
    proxy.get("/v/api").assert_status(200);
    server.state().refresh = "one-that-the-proxy-never-saw".into();
    server.state().access.revoke_all();
    proxy.get("/v/api").assert_status(200);
    let grants: Vec<_> = server.calls("/token").iter().map(|call| call.form("grant_type")).collect();
    assert_eq!(grants, ["password", "refresh_token", "password"]);
}

#[test]
fn the_jwt_bearer_grant_sends_the_configured_claims() {
    let (server, key) = (server_for(ClientAuth::Basic), KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap());
    server.state().public_key = key.public_key_raw().into();
    let settings = "grant = 'jwt_bearer', algorithm = 'ES256', key = { file = 'key' }, claims.sub = 'the-user'";
    logs_in_twice(&server, with_settings(&server, settings).file("key", key.serialize_pem()));
    let assertion = server.calls("/token")[0].form("assertion");
    assert_eq!(Jwt::verify(&assertion, "ES256", key.public_key_raw()).unwrap().claims["sub"], "the-user");
}

#[test]
fn token_exchange_sends_the_subject_token_as_it_now_is_on_disk() {
    let server = server_for(ClientAuth::Basic);
    let kind = "urn:ietf:params:oauth:token-type:id_token";
    let settings = format!("grant = 'token_exchange', subject_token = {{ file = 's' }}, subject_token_type = '{kind}'");
    let proxy = with_settings(&server, &settings).file("s", "an-expired-subject").start();
    proxy.get("/v/api").assert_own(503);
    proxy.folder.write("s", OAuth::SUBJECT_TOKEN);
    wait_for("the exchange", || proxy.get("/v/api").status == 200);
    assert_eq!(server.calls("/token")[1].form("subject_token_type"), kind);
}

const DISCOVERY: &str = "/.well-known/openid-configuration";

fn by_issuer(server: &StandIn<OAuth>) -> Launch {
    Proxy::with(&route("v", &server.url, &server.auth().replace("token_url", "issuer").replace("/token'", "'")))
}

#[test]
fn an_issuers_token_url_is_discovered() {
    let server = server_for(ClientAuth::Basic);
    logs_in_twice(&server, by_issuer(&server));
}

#[test]
fn a_server_without_openid_is_discovered_by_its_oauth_metadata() {
    let server = Upstream::start(|request| {
        let origin = request.url.strip_suffix(&request.target).unwrap();
        let document = json!({ "issuer": format!("{origin}/tenant"), "token_endpoint": format!("{origin}/token") });
        match request.path() {
            "/.well-known/oauth-authorization-server/tenant" => Reply::json(200, document),
            "/token" | "/api" => Reply::json(200, json!({ "access_token": "a-token" })),
            _ => Reply::new(404, ""),
        }
    });
    let auth = format!("type = 'oauth2', issuer = '{}/tenant/', client_id = 'a', client_secret = 'b'", server.url);
    Proxy::start(&route("v", &server.url, &auth)).get("/v/api").assert_status(200);
    assert_eq!(server.last().bearer(), "a-token");
}

#[test]
fn discovery_that_is_down_at_start_is_tried_again() {
    let server = server_for(ClientAuth::Basic);
    server.intercept(DISCOVERY, |_| Reply::new(503, ""));
    let proxy = by_issuer(&server).start();
    proxy.get("/v/api").assert_own(503);
    server.restore();
    wait_for("a token", || proxy.get("/v/api").status == 200);
}

#[test]
fn no_secret_goes_where_another_issuers_document_points() {
    let (server, elsewhere) = (server_for(ClientAuth::Basic), Upstream::ok());
    let document = json!({ "issuer": elsewhere.url, "token_endpoint": format!("{}/token", elsewhere.url) });
    server.intercept(DISCOVERY, move |_| Reply::json(200, document.clone()));
    assert_contains(&by_issuer(&server).start().get("/v/api").assert_own(503).text(), "issuer");
    assert_eq!(elsewhere.seen().len(), 0);
}

#[test]
fn no_secret_goes_in_clear_text_to_an_endpoint_discovered_over_tls() {
    let (ca, clear) = (Ca::new(), Upstream::ok());
    let server = StandIn::over(ca.transport(&["http/1.1"]), OAuth::new(3600));
    let document = json!({ "issuer": server.url, "token_endpoint": format!("{}/token", clear.url) });
    server.intercept(DISCOVERY, move |_| Reply::json(200, document.clone()));
    let auth = format!("type = 'oauth2', issuer = '{}', client_id = 'a', client_secret = 'b'", server.url);
    let proxy = Proxy::with(&(route("v", &server.url, &auth) + "tls.ca = 'ca'")).file("ca", ca.pem()).start();
    proxy.get("/v/api").assert_own(503);
    assert_eq!((server.calls(DISCOVERY).is_empty(), clear.seen().len()), (false, 0));
}

#[test]
fn routes_that_share_a_credential_share_its_token() {
    let server = server_for(ClientAuth::Basic);
    let shares = |name| route(name, &format!("{}/{name}", server.url), "") + "auth = 'shared'\n";
    let proxy = Proxy::start(&format!("credentials.shared = {{ {} }}\n{}{}", server.auth(), shares("a"), shares("b")));
    assert_eq!((proxy.get("/a").status, proxy.get("/b").status, token_calls(&server)), (200, 200, 1));
}
