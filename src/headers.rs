//! Which headers belong to one connection, and which names a config may set.

use http::header::{self, HeaderName, HeaderValue};

/// Whether a header describes one connection, and so stops at a proxy.
pub fn is_hop_by_hop(name: &HeaderName) -> bool {
    matches!(
        name.as_str(),
        "connection"
            | "keep-alive"
            | "proxy-authenticate"
            | "proxy-authorization"
            | "proxy-connection"
            | "te"
            | "transfer-encoding"
            | "upgrade"
    )
}

pub fn settable(name: &str) -> Result<HeaderName, String> {
    let name = HeaderName::try_from(name).map_err(|_| "this is not a valid header name")?;
    if is_hop_by_hop(&name) || name == header::HOST || name == header::CONTENT_LENGTH || name == header::EXPECT {
        return Err(format!("the `{name}` header is credlane's to set"));
    }
    Ok(name)
}

/// A value that HTTP/2 keeps out of its compression tables. The error does not repeat it.
pub fn secret_value(bytes: Vec<u8>) -> Result<HeaderValue, String> {
    let mut value = HeaderValue::from_maybe_shared(bytes::Bytes::from(bytes))
        .map_err(|_| "it holds a line break or a control character, which a header cannot")?;
    value.set_sensitive(true);
    Ok(value)
}

/// As [`secret_value`], for a value known at load, which is held to more: a server would trim its spaces.
pub fn configured_value(bytes: &[u8]) -> Result<HeaderValue, String> {
    let value = secret_value(bytes.to_vec())?;
    if bytes.trim_ascii().len() != bytes.len() {
        return Err("it starts or ends with a space, which a header cannot".into());
    }
    Ok(value)
}
