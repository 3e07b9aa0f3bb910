//! B2BinPay: a signed login and single-use refresh tokens in v2, and a plain login in v3.

use std::time::{Duration, Instant};

use aws_lc_rs::digest::{SHA256, digest};
use jiff::Timestamp;
use jiff::tz::offset;
use serde_json::{Value, json};

use super::{Reply, Request, Tokens, Vendor, hmac_sha256};

pub struct B2BinPay {
    v2: bool,
    lifetime: i64,
    pub refresh_lifetime: i64,
    pub access: Tokens,
    pub refresh: Tokens,
    /// Changes a v2 login's reply after it has been signed.
    pub tamper: fn(&mut Value),
    pub refused_refreshes: usize,
    pub throttled: usize,
    token_calls: Vec<Instant>,
}

const MEDIA_TYPE: &str = "application/vnd.api+json";

impl B2BinPay {
    pub const LOGIN: &str = "demo-login";
    /// It needs escaping in JSON, and is not ASCII.
    pub const PASSWORD: &str = r#"demo "pässword" \1"#;

    pub fn v2(lifetime: i64) -> Self {
        Self {
            v2: true,
            lifetime,
            refresh_lifetime: 6 * 3600,
            access: Tokens::default(),
            refresh: Tokens::default(),
            tamper: |_| {},
            refused_refreshes: 0,
            throttled: 0,
            token_calls: Vec::new(),
        }
    }

    pub fn v3(lifetime: i64) -> Self {
        Self { v2: false, ..Self::v2(lifetime) }
    }

    fn token_call(&mut self, request: &Request) -> Result<Value, u16> {
        self.token_calls.retain(|at| at.elapsed() < Duration::from_secs(60));
        self.token_calls.push(request.at);
        if self.token_calls.len() > 15 {
            self.throttled += 1;
            return Err(429);
        }
        let data = &request.json()["data"];
        if request.method != "POST" || request.header("content-type") != MEDIA_TYPE || data["type"] != "auth-token" {
            return Err(415);
        }
        let given = &data["attributes"];
        match (self.v2, request.path()) {
            (true, "/token/") if *given == json!({ "login": Self::LOGIN, "password": Self::PASSWORD }) => {
                Ok(self.signed_pair())
            }
            (false, "/token/") if *given == json!({ "client_id": Self::LOGIN, "client_secret": Self::PASSWORD }) => {
                let (access, _) = self.access.issue("access-", self.lifetime);
                Ok(envelope(json!({ "access": access, "expires_in": self.lifetime, "token_type": "Bearer" })))
            }
            (_, "/token/") => Err(400),
            _ if self.refresh.revoke(given["refresh"].as_str().unwrap_or_default()) => Ok(self.pair()),
            _ => {
                self.refused_refreshes += 1;
                Err(401)
            }
        }
    }

    fn signed_pair(&mut self) -> Value {
        let (mut reply, time) = (self.pair(), format!("{:.6}", Timestamp::now()));
        let key = digest(&SHA256, format!("{}{}", Self::LOGIN, Self::PASSWORD).as_bytes());
        let refresh = reply["data"]["attributes"]["refresh"].as_str().unwrap_or_default();
        reply["meta"] = json!({ "time": time, "sign": hex::encode(hmac_sha256(key, format!("{time}{refresh}"))) });
        (self.tamper)(&mut reply);
        reply
    }

    fn pair(&mut self) -> Value {
        let (access, access_expiry) = self.access.issue("access-", self.lifetime);
        let (refresh, refresh_expiry) = self.refresh.issue("refresh-", self.refresh_lifetime);
        envelope(json!({
            "access": access,
            "refresh": refresh,
            "access_expired_at": format!("{:.6}", access_expiry.display_with_offset(offset(4))),
            "refresh_expired_at": format!("{refresh_expiry:.6}"),
            "is_2fa_confirmed": false,
        }))
    }
}

impl Vendor for B2BinPay {
    fn answer(&mut self, request: &Request) -> Reply {
        let outcome = match request.path() {
            "/token/" | "/token/refresh/" => self.token_call(request),
            _ if self.access.accepts(&request.bearer()) => Ok(json!({ "data": [{ "type": "wallet", "id": "1" }] })),
            _ => Err(401),
        };
        let (status, body) = match outcome {
            Ok(body) => (200, body),
            Err(status) => (status, json!({ "errors": [{ "status": status.to_string(), "detail": "Refused" }] })),
        };
        Reply::new(status, body.to_string()).header("content-type", MEDIA_TYPE)
    }
}

fn envelope(attributes: Value) -> Value {
    json!({ "data": { "type": "auth-token", "id": "0", "attributes": attributes } })
}
