//! Convert Experiences, which takes a signed request or a secret key.

use serde_json::json;

use super::{Reply, Request, Vendor, hmac_sha256, unix_now};

pub enum Convert {
    Signature,
    Key,
}

impl Convert {
    pub const ID: &str = "demo-application";
    pub const SECRET: &str = "demo-convert-secret";
}

impl Vendor for Convert {
    fn answer(&mut self, request: &Request) -> Reply {
        let accepted = match self {
            Self::Signature => is_signed(request),
            Self::Key => request.bearer() == format!("{}:{}", Self::ID, Self::SECRET),
        };
        if accepted {
            Reply::json(200, json!({ "data": [{ "id": 1, "name": "Demo account" }] }))
        } else {
            Reply::json(401, json!({ "message": "UNAUTHORIZED" }))
        }
    }
}

fn is_signed(request: &Request) -> bool {
    let expires = request.header("expires");
    let message = [format!("{}\n{expires}\n{}\n", Convert::ID, request.url).as_bytes(), &request.body].concat();
    let signature = hex::encode(hmac_sha256(Convert::SECRET, message));
    request.header("convert-application-id") == Convert::ID
        && expires.parse().is_ok_and(|expires: i64| unix_now() < expires)
        && request.header("authorization") == format!("Convert-HMAC-SHA256 Signature={signature}")
}
