//! Decides whether a compressed body passes as it came, or decoded and masked.

use std::time::Duration;

use bytes::Bytes;
use http::header::{ACCEPT_RANGES, CONTENT_ENCODING, CONTENT_LENGTH};
use http::{HeaderMap, HeaderName, StatusCode, response};
use http_body_util::{BodyExt, Full};
use hyper::body::Body;

use super::coding::Codings;
use super::stream::{Scope, Scrubbed};
use super::{Boxed, Redactor};
use crate::message::BoxError;
use crate::proxy::read_ahead::ReadAhead;

/// A body is checked whole before its head is sent, if it is this small, and arrives and unpacks within these bounds.
const SMALL: usize = 256 << 10;
const PATIENCE: Duration = Duration::from_secs(5);
const MAX_UNPACKED: usize = 4 << 20;

/// Headers that vouch for a body's bytes go by many names, with these words in common.
const DIGEST_WORDS: [&str; 4] = ["digest", "checksum", "md5", "crc32"];

pub async fn scrub(
    redactor: Redactor<'_>,
    codings: &Codings,
    head: &mut response::Parts,
    body: Boxed,
) -> Result<Boxed, String> {
    let small = body.size_hint().exact().is_some_and(|length| length <= SMALL as u64);
    let mut body = ReadAhead::new(body);
    if small
        && let Ok(Some(whole)) = tokio::time::timeout(PATIENCE, body.read_all(SMALL)).await
        && is_clean(redactor, codings, whole).await.map_err(|error| error.to_string())?
    {
        return Ok(redactor.scrub_trailers(body).boxed_unsync());
    }
    if head.status == StatusCode::PARTIAL_CONTENT {
        return Err("it is a range of a compressed body".into());
    }
    for name in [CONTENT_ENCODING, CONTENT_LENGTH, ACCEPT_RANGES] {
        head.headers.remove(name);
    }
    remove_digests(&mut head.headers);
    let decoded = codings.decode(body.boxed_unsync()).map_frame(|mut frame| {
        frame.trailers_mut().map(remove_digests);
        frame
    });
    Ok(Scrubbed::new(decoded, redactor, Scope::Everything).boxed_unsync())
}

async fn is_clean(redactor: Redactor<'_>, codings: &Codings, packed: Bytes) -> Result<bool, BoxError> {
    let mut decoded = codings.decode(Full::new(packed.clone()).map_err(BoxError::from).boxed_unsync());
    let (mut unsettled, mut unpacked, mut found) = (Vec::new(), 0, false);
    while let Some(frame) = decoded.frame().await {
        let chunk = frame?.into_data().unwrap_or_default();
        unpacked += chunk.len();
        unsettled.extend_from_slice(&chunk);
        let settled = redactor.scan(&unsettled, true, |_| found = true);
        if found || unpacked > MAX_UNPACKED {
            return Ok(false);
        }
        unsettled.drain(..settled);
    }
    // A gzip file name, for one, is not compressed.
    Ok(!redactor.found_in(&packed))
}

fn remove_digests(fields: &mut HeaderMap) {
    let is_digest = |name: &&HeaderName| DIGEST_WORDS.iter().any(|word| name.as_str().contains(word));
    for name in fields.keys().filter(is_digest).cloned().collect::<Vec<_>>() {
        fields.remove(name);
    }
}
