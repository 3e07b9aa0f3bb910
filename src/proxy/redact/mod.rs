//! Keeps secrets out of replies, for upstreams that repeat what they were sent.

pub(super) mod coding;
mod compressed;
mod stream;
#[cfg(test)]
mod tests;

use std::ops::Range;

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode, response};
use http_body_util::BodyExt;
use http_body_util::combinators::UnsyncBoxBody;
use hyper::body::Body;
use hyper::ext::ReasonPhrase;

use self::stream::Scope;
pub use self::stream::Scrubbed;
use crate::message::BoxError;
use crate::needles::Needles;

type Boxed = UnsyncBoxBody<Bytes, BoxError>;

/// What one reply must not hold: the route's secrets, the token's, and those made for this attempt.
#[derive(Clone, Copy)]
pub struct Redactor<'a>([Option<&'a Needles>; 3]);

impl<'a> Redactor<'a> {
    pub fn new(needles: [Option<&'a Needles>; 3]) -> Self {
        Self(needles.map(|needles| needles.filter(|needles| needles.shortest().is_some())))
    }

    /// Masks secrets in header values. A header with one in its name is dropped, and so is such a reason phrase.
    pub fn scrub_head(self, head: &mut response::Parts) {
        self.scrub_fields(&mut head.headers);
        if head.extensions.get::<ReasonPhrase>().is_some_and(|reason| self.found_in(reason.as_bytes())) {
            head.extensions.remove::<ReasonPhrase>();
        }
    }

    /// Scrubs a body's trailers as headers are, and passes its data unread.
    pub fn scrub_trailers<B>(self, body: B) -> Scrubbed<B> {
        Scrubbed::new(body, self, Scope::Trailers)
    }

    /// Scrubs a body's data and trailers. If it has to be sent decoded, `head` is changed to say so.
    /// An error means that the body cannot be searched, and must not be sent.
    pub async fn scrub_body<B>(self, head: &mut response::Parts, body: B, is_head: bool) -> Result<Boxed, String>
    where
        B: Body<Data = Bytes, Error = BoxError> + Send + Unpin + 'static,
    {
        let bodiless = is_head || matches!(head.status, StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED);
        if bodiless || body.is_end_stream() || self.sets().next().is_none() {
            return Ok(self.scrub_trailers(body).boxed_unsync());
        }
        match coding::Codings::of(&head.headers)? {
            None => Ok(Scrubbed::new(body, self, Scope::Everything).boxed_unsync()),
            Some(codings) => compressed::scrub(self, &codings, head, body.boxed_unsync()).await,
        }
    }

    fn scrub_fields(self, fields: &mut HeaderMap) {
        let Some(shortest) = self.sets().filter_map(Needles::shortest).min() else { return };
        let mut telling: Vec<HeaderName> = Vec::new();
        for (name, value) in fields.iter_mut() {
            if name.as_str().len() >= shortest && self.found_in(name.as_ref()) {
                telling.push(name.clone());
            } else if value.len() >= shortest && self.found_in(value.as_bytes()) {
                let mut masked = value.as_bytes().to_vec();
                self.scan(value.as_bytes(), false, |place| masked[place].fill(b'*'));
                *value = HeaderValue::from_bytes(&masked).unwrap_or(HeaderValue::from_static(""));
            }
        }
        for name in telling {
            fields.remove(name);
        }
    }

    fn found_in(self, bytes: &[u8]) -> bool {
        self.sets().any(|needles| needles.found_in(bytes))
    }

    /// [`Needles::scan`] for every set. All read the unmasked bytes, so a secret inside another hides no part of it.
    fn scan(self, bytes: &[u8], more: bool, mut found: impl FnMut(Range<usize>)) -> usize {
        self.sets().map(|needles| needles.scan(bytes, more, &mut found)).min().unwrap_or(bytes.len())
    }

    fn sets(self) -> impl Iterator<Item = &'a Needles> {
        self.0.into_iter().flatten()
    }
}
