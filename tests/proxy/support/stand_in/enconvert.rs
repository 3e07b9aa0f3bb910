//! Enconvert: a private key for servers, and a public key that is exchanged for a token and a refresh cookie.

use serde_json::json;

use super::{Reply, Request, Tokens, Vendor};

#[derive(Default)]
pub struct Enconvert {
    /// With none, replies leave `expires_in` out and tokens last an hour.
    lifetime: Option<i64>,
    pub tokens: Tokens,
    pub cookies: Tokens,
}

impl Enconvert {
    pub const PRIVATE_KEY: &str = "sk_demo_private_key";
    pub const PUBLIC_KEY: &str = "pk_demo_public_key";
    pub const ORIGIN: &str = "https://app.example.com";

    pub fn with_lifetime(seconds: i64) -> Self {
        Self { lifetime: Some(seconds), ..Self::default() }
    }

    fn check(&mut self, request: &Request) -> Result<Reply, u16> {
        let (key, origin) = (request.header("x-api-key"), request.header("origin"));
        let converted = Reply::json(200, json!({ "filename": "page.pdf" }));
        // A Bearer token overrides the private key.
        if key == Self::PRIVATE_KEY && request.bearer().is_empty() {
            return if origin.is_empty() { Ok(converted) } else { Err(403) };
        }
        let cookie = request.header("cookie");
        if key.is_empty() && cookie.is_empty() && request.bearer().is_empty() {
            return Err(401);
        }
        if origin != Self::ORIGIN || request.header("x-parent-origin") != Self::ORIGIN {
            return Err(403);
        }
        match (request.method.as_str(), request.path()) {
            ("POST", "/v1/auth/token") => {
                if request.json() != json!({}) || request.header("content-type") != "application/json" {
                    return Err(422);
                }
                if key == Self::PUBLIC_KEY { Ok(self.issue()) } else { Err(401) }
            }
            ("POST", "/v1/auth/refresh") if !request.body.is_empty() => Err(422),
            ("POST", "/v1/auth/refresh") => match cookie.strip_prefix("refresh_token=") {
                Some(cookie) if self.cookies.revoke(cookie) => Ok(self.issue()),
                _ => Err(401),
            },
            _ if key.is_empty() && self.tokens.accepts(&request.bearer()) => Ok(converted),
            _ => Err(401),
        }
    }

    fn issue(&mut self) -> Reply {
        const WEEK: i64 = 7 * 86_400;
        let mut body = json!({ "token": self.tokens.issue("token-", self.lifetime.unwrap_or(3600)).0 });
        if let Some(lifetime) = self.lifetime {
            body["expires_in"] = lifetime.into();
        }
        let (cookie, _) = self.cookies.issue("cookie-", WEEK);
        Reply::json(200, body)
            .header("set-cookie", "region=eu; Path=/")
            .header("set-cookie", &format!("refresh_token={cookie}; HttpOnly; Max-Age={WEEK}; Path=/; Secure"))
    }
}

impl Vendor for Enconvert {
    fn answer(&mut self, request: &Request) -> Reply {
        self.check(request).unwrap_or_else(|status| Reply::json(status, json!({ "detail": "Refused" })))
    }
}
