//! Credentials that are one value in one place.

use http::header::AUTHORIZATION;
use http::{HeaderName, HeaderValue};

use super::secrecy::sensitive_header;
use super::{Attempt, Places, SignError, Signer};
use crate::message::Outgoing;
use crate::sensitive::Secret;

/// The name under which an OAuth 2 login keeps its token.
pub const ACCESS_TOKEN: &str = "access_token";

pub struct Fixed {
    places: Places,
    value: Value,
}

enum Value {
    Header(HeaderValue),
    Query(Secret),
    AccessToken,
}

impl Fixed {
    pub fn header(name: HeaderName, value: HeaderValue) -> Self {
        Self { places: Places::header(name), value: Value::Header(value) }
    }

    pub fn query(name: String, value: Secret) -> Self {
        Self { places: Places { headers: Vec::new(), query: vec![name] }, value: Value::Query(value) }
    }

    /// The login's access token, as Bearer.
    pub fn access_token() -> Self {
        Self { places: Places::header(AUTHORIZATION), value: Value::AccessToken }
    }
}

impl Signer for Fixed {
    fn places(&self) -> &Places {
        &self.places
    }

    fn sign(&self, request: &mut Outgoing<'_>, attempt: &mut Attempt<'_>) -> Result<(), SignError> {
        match &self.value {
            Value::Header(value) => drop(request.headers.insert(&self.places.headers[0], value.clone())),
            Value::Query(value) => request.push_query(&self.places.query[0], value.expose()),
            Value::AccessToken => {
                let token = attempt.token.and_then(|kept| kept.get(ACCESS_TOKEN));
                let token = token.ok_or_else(|| SignError::Credential("there is no access token".into()))?;
                request.headers.insert(AUTHORIZATION, bearer(token.expose())?);
            }
        }
        Ok(())
    }
}

pub(super) fn bearer(token: &[u8]) -> Result<HeaderValue, SignError> {
    sensitive_header([b"Bearer ", token].concat(), "the token")
}
