//! Reading and verifying a JWT.

use aws_lc_rs::{hmac, signature};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::Value;

pub struct Jwt {
    pub header: Value,
    pub claims: Value,
}

impl Jwt {
    /// `None` unless the token is signed by `key` under `algorithm`, and says so.
    /// The key is a shared secret, or a public key as a certificate would hold it.
    pub fn verify(token: &str, algorithm: &str, key: &[u8]) -> Option<Self> {
        let (signed, proof) = token.rsplit_once('.')?;
        let (header, claims) = signed.split_once('.')?;
        let parse = |part| serde_json::from_slice::<Value>(&URL_SAFE_NO_PAD.decode(part).ok()?).ok();
        let jwt = Self { header: parse(header)?, claims: parse(claims)? };
        let (signed, proof) = (signed.as_bytes(), URL_SAFE_NO_PAD.decode(proof).ok()?);
        let shared = |digest| hmac::verify(&hmac::Key::new(digest, key), signed, &proof);
        let public = |scheme| signature::UnparsedPublicKey::new(scheme, key).verify(signed, &proof);
        let verdict = match algorithm {
            "HS256" => shared(hmac::HMAC_SHA256),
            "HS384" => shared(hmac::HMAC_SHA384),
            "HS512" => shared(hmac::HMAC_SHA512),
            "RS256" => public(&signature::RSA_PKCS1_2048_8192_SHA256),
            "RS384" => public(&signature::RSA_PKCS1_2048_8192_SHA384),
            "RS512" => public(&signature::RSA_PKCS1_2048_8192_SHA512),
            "PS256" => public(&signature::RSA_PSS_2048_8192_SHA256),
            "PS384" => public(&signature::RSA_PSS_2048_8192_SHA384),
            "PS512" => public(&signature::RSA_PSS_2048_8192_SHA512),
            "ES256" => public(&signature::ECDSA_P256_SHA256_FIXED),
            "ES384" => public(&signature::ECDSA_P384_SHA384_FIXED),
            "EdDSA" => public(&signature::ED25519),
            _ => return None,
        };
        (verdict.is_ok() && jwt.header["alg"] == algorithm).then_some(jwt)
    }
}
