//! ConvertAPI, which has had six ways to authenticate. A stand-in takes only one of them.

use std::collections::HashMap;

use aws_lc_rs::cipher::{AES_128, AES_192, AES_256, DecryptionContext, PaddedBlockDecryptingKey, UnboundCipherKey};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::json;

use super::{Jwt, Reply, Request, Tokens, Vendor, basic, unix_now};

#[derive(Clone, Copy, Debug)]
pub enum Scheme {
    Bearer,
    Secret,
    Basic,
    Issued,
    Aes,
    Jwt,
}

pub struct ConvertApi {
    scheme: Scheme,
    pub secret: &'static str,
    pub issued: Tokens,
    /// How many more requests each token may serve, by its id.
    pub uses_left: HashMap<String, i64>,
    pub self_made: Vec<SelfMade>,
}

/// What a token made by the client says.
#[derive(Clone, Debug)]
pub struct SelfMade {
    pub id: String,
    pub valid_until: i64,
    pub user_ip: String,
    pub request_count: i64,
}

const BAD_SECRET: u32 = 4010;
const BAD_TOKEN: u32 = 4011;
const BAD_SELF_MADE_TOKEN: u32 = 4012;
const NOTHING_SENT: u32 = 4013;

impl ConvertApi {
    pub const API_KEY: &str = "482915736";
    pub const SECRET: &str = "demoSecret16byte";
    pub const TOKEN: &str = "demo-convertapi-token";

    pub fn new(scheme: Scheme) -> Self {
        Self { scheme, secret: Self::SECRET, issued: Tokens::default(), uses_left: HashMap::new(), self_made: vec![] }
    }

    fn check(&mut self, request: &Request) -> Result<(), u32> {
        let (authorization, secret) = (request.header("authorization"), request.query("Secret"));
        let token = request.query("Token");
        match [&authorization, &secret, &token].iter().filter(|given| !given.is_empty()).count() {
            0 => return Err(NOTHING_SENT),
            1 => {}
            // Which of several credentials the service would pick is unknown, so none may be left over.
            _ => return Err(BAD_SECRET),
        }
        let (accepted, code) = match self.scheme {
            Scheme::Bearer => (request.bearer() == Self::TOKEN, BAD_TOKEN),
            Scheme::Secret => (secret == self.secret, BAD_SECRET),
            Scheme::Basic => (authorization == basic(Self::API_KEY, self.secret), BAD_SECRET),
            Scheme::Issued => (self.issued.accepts(&token) && self.spend(&token, 0), BAD_TOKEN),
            Scheme::Aes => {
                let made = self.decrypt(&token).filter(|_| request.query("ApiKey") == Self::API_KEY);
                (made.is_some_and(|made| self.admit(made)), BAD_SELF_MADE_TOKEN)
            }
            Scheme::Jwt => (self.read_jwt(&request.bearer()).is_some_and(|made| self.admit(made)), BAD_SELF_MADE_TOKEN),
        };
        if accepted { Ok(()) } else { Err(code) }
    }

    fn decrypt(&self, token: &str) -> Option<SelfMade> {
        let cipher = [&AES_128, &AES_192, &AES_256][self.secret.len() / 8 - 2];
        let key = PaddedBlockDecryptingKey::cbc_pkcs7(UnboundCipherKey::new(cipher, self.secret.as_bytes()).ok()?);
        let mut bytes = URL_SAFE_NO_PAD.decode(token).ok()?;
        let text = key.ok()?.decrypt(&mut bytes, DecryptionContext::Iv128(b"//convertapi.com".into())).ok()?;
        let [id, until, ip, count] = str::from_utf8(text).ok()?.split('|').collect::<Vec<_>>().try_into().ok()?;
        let (valid_until, request_count) = (until.parse().ok()?, count.parse().ok()?);
        Some(SelfMade { id: id.into(), valid_until, user_ip: ip.into(), request_count })
    }

    fn read_jwt(&self, token: &str) -> Option<SelfMade> {
        let claims = Jwt::verify(token, "HS256", self.secret.as_bytes())?.claims;
        (claims["ApiKey"].as_u64()?.to_string() == Self::API_KEY).then_some(SelfMade {
            id: claims["Id"].as_str()?.into(),
            valid_until: claims["ValidUntil"].as_i64()?,
            user_ip: claims["UserIp"].as_str()?.into(),
            request_count: claims["RequestCount"].as_i64()?,
        })
    }

    fn admit(&mut self, token: SelfMade) -> bool {
        self.self_made.push(token.clone());
        (token.id.len() == 8 && token.id.bytes().all(|byte| byte.is_ascii_alphanumeric()))
            && unix_now() < token.valid_until
            && ["", "127.0.0.1"].contains(&token.user_ip.as_str())
            && self.spend(&token.id, token.request_count)
    }

    fn spend(&mut self, id: &str, allowed_if_new: i64) -> bool {
        let left = self.uses_left.entry(id.into()).or_insert(allowed_if_new);
        *left -= 1;
        *left >= 0
    }

    fn manage_tokens(&mut self, request: &Request, rest: &str) -> Result<Reply, u32> {
        if request.query("Secret") != self.secret {
            return Err(BAD_SECRET);
        }
        let number = |name, default| request.query(name).parse().unwrap_or(default);
        Ok(match (request.method.as_str(), rest) {
            ("POST", "create") => {
                let issue = |_| {
                    let (id, expiry) = self.issued.issue("", number("Lifetime", 3600));
                    self.uses_left.insert(id.clone(), number("RequestCount", 1));
                    json!({ "Id": id, "ValidUntil": format!("{expiry:.7}") })
                };
                Reply::json(200, json!({ "Tokens": (0..number("Count", 1)).map(issue).collect::<Vec<_>>() }))
            }
            ("DELETE", id) if self.issued.revoke(id) => Reply::json(200, json!({ "Code": 2001 })),
            _ => Reply::new(404, ""),
        })
    }
}

impl Vendor for ConvertApi {
    fn answer(&mut self, request: &Request) -> Reply {
        let outcome = match request.path().strip_prefix("/token/") {
            Some(rest) => self.manage_tokens(request, rest),
            None => self.check(request).map(|()| Reply::json(200, json!({ "ConversionCost": 1, "Files": [] }))),
        };
        outcome.unwrap_or_else(|code| Reply::json(401, json!({ "Code": code, "Message": "Unauthorized" })))
    }
}
