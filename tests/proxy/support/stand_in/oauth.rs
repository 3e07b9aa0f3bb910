//! An OAuth 2 server and the API that it guards, on one port. Refresh tokens work once.

use std::collections::HashSet;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Value, json};

use super::message::form_decode;
use super::{Jwt, Reply, Request, StandIn, Tokens, Vendor, basic, unix_now};

pub struct OAuth {
    pub lifetime: i64,
    pub client_auth: ClientAuth,
    pub client_secret: &'static str,
    /// The ES256 key that assertions are checked with.
    pub public_key: Vec<u8>,
    pub access: Tokens,
    /// The one refresh token that works.
    pub refresh: String,
    /// How often another was presented. As at real servers, the first time ends the whole grant.
    pub reuses: usize,
    assertions: HashSet<String>,
}

/// The one way in which the client may prove who it is.
pub enum ClientAuth {
    /// Form-encoded before base64, as RFC 6749 has it.
    Basic,
    BasicRaw,
    Body,
    PrivateKeyJwt,
    /// With this certificate, in DER.
    Tls(Vec<u8>),
    None,
}

impl OAuth {
    pub const CLIENT_ID: &str = "demo-client";
    /// It comes out differently with and without form encoding.
    pub const CLIENT_SECRET: &str = "demo+client/secret %41";
    pub const FIRST_REFRESH_TOKEN: &str = "the-configured-refresh-token";
    pub const USERNAME: &str = "someone@example.com";
    pub const PASSWORD: &str = "p&ss=wörd +1";
    pub const SUBJECT_TOKEN: &str = "the-subject-token";

    pub fn new(lifetime: i64) -> Self {
        Self {
            lifetime,
            client_auth: ClientAuth::Basic,
            client_secret: Self::CLIENT_SECRET,
            public_key: Vec::new(),
            access: Tokens::default(),
            refresh: Self::FIRST_REFRESH_TOKEN.into(),
            reuses: 0,
            assertions: HashSet::new(),
        }
    }

    fn token(&mut self, request: &Request) -> Result<Value, (u16, &'static str)> {
        if request.method != "POST" || request.header("content-type") != "application/x-www-form-urlencoded" {
            return Err((400, "invalid_request"));
        }
        if !self.knows_client(request) {
            return Err((401, "invalid_client"));
        }
        let grant = request.form("grant_type");
        let granted = match grant.as_str() {
            "client_credentials" => true,
            "refresh_token" => {
                self.reuses += usize::from(request.form("refresh_token") != self.refresh);
                self.reuses == 0
            }
            "password" => request.form("username") == Self::USERNAME && request.form("password") == Self::PASSWORD,
            "urn:ietf:params:oauth:grant-type:jwt-bearer" => self.assertion(request, "assertion").is_some(),
            "urn:ietf:params:oauth:grant-type:token-exchange" => {
                request.form("subject_token") == Self::SUBJECT_TOKEN
                    && request.form("subject_token_type").starts_with("urn:ietf:params:oauth:token-type:")
            }
            _ => return Err((400, "unsupported_grant_type")),
        };
        if !granted {
            return Err((400, "invalid_grant"));
        }
        let (access, _) = self.access.issue("access-", self.lifetime);
        let mut reply = json!({ "access_token": access, "token_type": "Bearer", "expires_in": self.lifetime });
        if grant == "refresh_token" || grant == "password" {
            self.refresh = format!("refresh-{:016x}", fastrand::u64(..));
            reply["refresh_token"] = self.refresh.as_str().into();
        }
        Ok(reply)
    }

    fn knows_client(&mut self, request: &Request) -> bool {
        let (header, secret) = (request.header("authorization"), request.form("client_secret"));
        let proofs = [&header, &secret, &request.form("client_assertion")].map(|proof| !proof.is_empty());
        let named = request.form("client_id") == Self::CLIENT_ID;
        match (&self.client_auth, proofs) {
            (ClientAuth::Basic, [true, false, false]) => {
                let pair = STANDARD.decode(header.strip_prefix("Basic ").unwrap_or_default()).unwrap_or_default();
                form_decode(&String::from_utf8_lossy(&pair)) == format!("{}:{}", Self::CLIENT_ID, self.client_secret)
            }
            (ClientAuth::BasicRaw, [true, false, false]) => header == basic(Self::CLIENT_ID, self.client_secret),
            (ClientAuth::Body, [false, true, false]) => named && secret == self.client_secret,
            (ClientAuth::PrivateKeyJwt, [false, false, true]) => {
                request.form("client_assertion_type") == "urn:ietf:params:oauth:client-assertion-type:jwt-bearer"
                    && self.assertion(request, "client_assertion").is_some_and(|claims| {
                        claims["iss"] == Self::CLIENT_ID
                            && claims["sub"] == Self::CLIENT_ID
                            && claims["jti"].is_string()
                    })
            }
            (ClientAuth::Tls(known), [false, false, false]) => named && request.certificate.as_ref() == Some(known),
            (ClientAuth::None, [false, false, false]) => named,
            _ => false,
        }
    }

    /// The claims of a JWT that is signed, current, meant for this server and never seen before.
    fn assertion(&mut self, request: &Request, field: &str) -> Option<Value> {
        let claims = Jwt::verify(&request.form(field), "ES256", &self.public_key)?.claims;
        let meant = claims["aud"] == request.url || claims["aud"] == issuer(request);
        let fresh = claims["jti"].as_str().is_none_or(|id| self.assertions.insert(id.into()));
        (meant && fresh && claims["iss"].is_string() && claims["exp"].as_i64()? > unix_now()).then_some(claims)
    }
}

impl Vendor for OAuth {
    fn answer(&mut self, request: &Request) -> Reply {
        let issuer = issuer(request);
        let outcome = match request.path() {
            "/.well-known/openid-configuration" => {
                Ok(json!({ "issuer": issuer, "token_endpoint": format!("{issuer}/token") }))
            }
            "/token" => self.token(request),
            _ if self.access.accepts(&request.bearer()) => Ok(json!({ "invoices": [] })),
            _ => Err((401, "invalid_token")),
        };
        match outcome {
            Ok(body) => Reply::json(200, body),
            Err((status, error)) => Reply::json(status, json!({ "error": error })),
        }
    }
}

impl StandIn<OAuth> {
    /// The settings of a client-credentials login here.
    pub fn auth(&self) -> String {
        let (id, secret) = (OAuth::CLIENT_ID, OAuth::CLIENT_SECRET);
        format!("type = 'oauth2', token_url = '{}/token', client_id = '{id}', client_secret = '{secret}'", self.url)
    }

    /// The settings of a login that lives on a rotating refresh token.
    pub fn rotating_auth(&self) -> String {
        format!("{}, grant = 'refresh_token', refresh_token = '{}'", self.auth(), OAuth::FIRST_REFRESH_TOKEN)
    }
}

fn issuer(request: &Request) -> &str {
    request.url.strip_suffix(&request.target).unwrap_or_default()
}
