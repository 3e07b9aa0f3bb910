//! Tells whether a reply means that the token is dead.

use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use http::{Response, StatusCode};
use http_body_util::BodyExt;
use hyper::body::Body;

use super::read_ahead::ReadAhead;
use super::redact::coding::Codings;
use super::reply::Content;
use crate::draws::Draws;
use crate::message::media_type;
use crate::routes::Credential;
use crate::template::{Error, Eval, Inputs, Reply};
use crate::token::{Token, clock_hint};

/// A body that is larger or slower than this is no error message, and passes unread.
const SMALL: usize = 64 << 10;
const QUICK: Duration = Duration::from_secs(1);

/// The body is looked at only if the recipe's test gets as far as asking for it, and the reply keeps it.
pub async fn judge(credential: &Credential, reply: &mut Response<Content>, token: Option<&Token>) -> bool {
    let Some((recipe, test)) = credential.recipe.as_ref().and_then(|recipe| Some((recipe, recipe.rejected.as_ref()?)))
    else {
        return reply.status() == StatusCode::UNAUTHORIZED;
    };
    let holds = |reply: &Response<Content>, body: Option<&[u8]>| {
        let (draws, reply) = (Draws::default(), Reply::new(reply.status(), reply.headers(), body));
        Eval::new(
            Inputs { reply: Some(&reply), token: token.map(|token| &token.values), ..Inputs::new(&draws) },
            recipe.slots,
        )
        .holds(test)
    };
    match holds(reply, None) {
        Err(Error::Unread) => {}
        decided => return decided.unwrap_or(false),
    }
    let body = Box::pin(peek(reply)).await.unwrap_or_default();
    holds(reply, Some(&body)).unwrap_or(false)
}

/// Logs, once a minute at most, that a refusal came from a server whose clock disagrees with ours.
pub fn hint_at_clock(credential: &Credential, reply: &Response<Content>) {
    static LAST: AtomicI64 = AtomicI64::new(0);
    if !matches!(reply.status().as_u16(), 400 | 401 | 403) {
        return;
    }
    if let Some(hint) = clock_hint(reply.headers()) {
        let minute = crate::clock::wall().as_second() / 60;
        if LAST.swap(minute, Relaxed) != minute {
            tracing::warn!(
                credential = credential.name,
                status = reply.status().as_u16(),
                hint,
                "the upstream refused a request"
            );
        }
    }
}

/// The whole body, decoded, if it is small and not a stream.
async fn peek(reply: &mut Response<Content>) -> Option<Bytes> {
    let (media, size) = (media_type(reply.headers()), reply.body().size_hint());
    let is_document = ["/json", "+json", "xml"].iter().any(|end| media.ends_with(end));
    let may_stream = size.exact().is_none() && reply.status().is_success() && !is_document;
    if size.lower() > SMALL as u64 || may_stream || media == "text/event-stream" {
        return None;
    }
    let mut seen = ReadAhead::new(std::mem::replace(reply.body_mut(), Content::Own(None)));
    let whole = tokio::time::timeout(QUICK, seen.read_all(SMALL)).await.ok().flatten();
    *reply.body_mut() = Content::Boxed(seen.boxed_unsync());
    let Some(codings) = Codings::of(reply.headers()).ok()? else { return whole };
    let decoded = codings.decode(Content::Own(Some(whole?)).boxed_unsync());
    ReadAhead::new(decoded).read_all(SMALL).await
}
