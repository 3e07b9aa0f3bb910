//! Decides whether a compressed body passes as it came, or decoded and masked.

use std::collections::VecDeque;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use http::header::{ACCEPT_RANGES, CONTENT_ENCODING, CONTENT_LENGTH};
use http::{HeaderMap, HeaderName, StatusCode, response};
use http_body_util::{BodyExt, Full};
use hyper::body::{Body, Frame};

use super::coding::Codings;
use super::stream::{Scope, Scrubbed};
use super::{Boxed, Redactor};
use crate::message::BoxError;

/// A body is checked whole before its head is sent, if it is this small, and arrives and unpacks within these bounds.
const SMALL: u64 = 256 << 10;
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
    let small = body.size_hint().exact().is_some_and(|length| length <= SMALL);
    let mut body = ReadAhead { frames: VecDeque::new(), rest: Some(body) };
    if small && let Ok(whole) = tokio::time::timeout(PATIENCE, body.read_all()).await {
        let clean = async { is_clean(redactor, codings, whole?).await };
        if clean.await.map_err(|error| error.to_string())? {
            return Ok(redactor.scrub_trailers(body).boxed_unsync());
        }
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
    // A gzip file name, for one, is not compressed.
    if redactor.found_in(&packed) {
        return Ok(false);
    }
    let mut decoded = codings.decode(Full::new(packed).map_err(BoxError::from).boxed_unsync());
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
    Ok(true)
}

fn remove_digests(fields: &mut HeaderMap) {
    let is_digest = |name: &&HeaderName| DIGEST_WORDS.iter().any(|word| name.as_str().contains(word));
    for name in fields.keys().filter(is_digest).cloned().collect::<Vec<_>>() {
        fields.remove(name);
    }
}

/// A body whose first frames have been read already.
struct ReadAhead {
    frames: VecDeque<Frame<Bytes>>,
    rest: Option<Boxed>,
}

impl ReadAhead {
    /// A copy of all the data. Nothing is lost if this is cancelled.
    async fn read_all(&mut self) -> Result<Bytes, BoxError> {
        let mut whole = Vec::new();
        while let Some(rest) = &mut self.rest {
            match rest.frame().await.transpose().map_err(|_| "it was cut short")? {
                Some(frame) => {
                    whole.extend_from_slice(frame.data_ref().map_or(&[], |chunk| chunk));
                    self.frames.push_back(frame);
                }
                None => self.rest = None,
            }
        }
        Ok(whole.into())
    }
}

impl Body for ReadAhead {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        match (self.frames.pop_front(), &mut self.rest) {
            (None, Some(rest)) => Pin::new(rest).poll_frame(cx),
            (frame, _) => Poll::Ready(frame.map(Ok)),
        }
    }

    fn is_end_stream(&self) -> bool {
        self.frames.is_empty() && self.rest.is_none()
    }
}
