//! Marks what is secret in a signer's output.

use bytes::Bytes;
use http::HeaderValue;

use super::{Part, SignError};
use crate::sensitive::Secret;

/// A header value that HTTP/2 will not index and `Debug` will not print. `what` names its source in an error.
pub(super) fn sensitive_header(value: impl Into<Bytes>, what: &str) -> Result<HeaderValue, SignError> {
    let mut value = HeaderValue::from_maybe_shared(value.into())
        .map_err(|_| SignError::Credential(format!("{what} holds a character that cannot go in a header")))?;
    value.set_sensitive(true);
    Ok(value)
}

/// A message's parts for `explain`, with `secret` masked where it follows `label`.
pub(super) fn masking(message: &[u8], label: &str, secret: Option<&[u8]>) -> Vec<Part> {
    let found = secret.and_then(|secret| {
        let start = memchr::memmem::find(message, &[label.as_bytes(), secret].concat())? + label.len();
        Some((start, secret))
    });
    match found {
        Some((start, secret)) => vec![
            Part::Plain(message[..start].to_vec()),
            Part::Masked(Secret::new(secret)),
            Part::Plain(message[start + secret.len()..].to_vec()),
        ],
        None => vec![Part::Plain(message.to_vec())],
    }
}
