//! Signs a request and sends it, and does so again where that is safe and can help.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::{CONNECTION, CONTENT_LENGTH, EXPECT, TE, TRANSFER_ENCODING, UPGRADE};
use http::uri::PathAndQuery;
use http::{Extensions, HeaderMap, HeaderValue, Request, Response, StatusCode};
use tokio::sync::Notify;
use tokio::time::Instant;

use super::inbound::Hop;
use super::redact::Redactor;
use super::refusal::Refusal;
use super::rejection;
use super::reply::Content;
use super::upload::Stream;
use crate::clock::Moment;
use crate::draws::Draws;
use crate::message::{Held, Outgoing};
use crate::needles::Needles;
use crate::routes::Route;
use crate::sign::{Attempt, SignError};
use crate::token::{Keeper, Token};
use crate::upstream::{Download, Failure, FailureKind, Needs, Sending, Sent, Upload};

/// How often a request that the upstream did not read is sent again.
const MAX_RESENDS: u32 = 3;

/// A request that is ready but for its credential.
pub struct Call<'a> {
    pub route: &'a Route,
    pub request: Outgoing<'a>,
    /// They hold the letter case of the caller's header names.
    pub extensions: Extensions,
    pub stream: Option<Stream>,
    pub hop: Hop,
    pub idempotent: bool,
}

pub struct Answer {
    pub reply: Response<Content>,
    pub shown: Shown,
}

/// The secrets that an attempt showed the upstream, besides the route's own.
pub struct Shown {
    token: Option<Arc<Token>>,
    minted: Needles,
}

impl Shown {
    pub fn redactor<'a>(&'a self, route: &'a Route) -> Redactor<'a> {
        Redactor::new([Some(&route.needles), self.token.as_ref().map(|token| &token.needles), Some(&self.minted)])
    }
}

impl Call<'_> {
    pub async fn exchange(&self, mut now: Moment, attempts: &mut u32) -> Result<Answer, Refusal> {
        let route = self.route;
        let credential = route.credential.as_deref();
        let keeper = credential.and_then(|credential| credential.tokens.as_ref()).map(|tokens| &*tokens.keeper);
        let needs = Needs::of(&self.request.headers, self.hop.upgrade.is_some());
        let _turn = match credential.and_then(|credential| credential.turn.as_ref()) {
            Some(turn) => {
                Some(Box::pin(tokio::time::timeout(route.timeout, turn.lock())).await.map_err(|_| self.late())?)
            }
            None => None,
        };
        let (mut draws, mut token) = (Draws::default(), None::<Arc<Token>>);
        let (mut resends, mut fresh, mut replayed) = (0, false, false);
        loop {
            if let (Some(keeper), None) = (keeper, &token) {
                token = Some(match keeper.take(now) {
                    Some(token) => token,
                    None => Box::pin(self.wait_for_token(keeper)).await?,
                });
            }
            // Signing comes last, so that neither a signature nor a token grows old while a connection is made.
            let connection = route.client.connection(needs, fresh, now.steady).await?;
            now = Moment::now();
            if token.take_if(|token| token.has_expired(now)).is_some() {
                continue;
            }
            let was_rejected = token.as_ref().is_some_and(|token| token.is_rejected());
            let (sent, minted) = self.sign_and_send(connection, &draws, token.as_deref())?;
            *attempts += 1;
            let sent = self.reply_to(sent, now.steady).await;
            draws = draws.next();

            let mut reply = match sent {
                Ok(reply) => reply.map(Content::Upstream),
                Err(failure) => {
                    fresh = self.may_resend(failure, resends, fresh)?;
                    // A counted use may have been spent, so the token is taken again.
                    (resends, token) = (resends + 1, None);
                    continue;
                }
            };
            let Some(credential) = credential else { return Ok(Answer { reply, shown: Shown { token, minted } }) };
            rejection::hint_at_clock(credential, &reply);
            let mut again = credential.signer.challenged(reply.status(), reply.headers());
            let mut successor = None;
            if let (Some(keeper), Some(used)) = (keeper, &token) {
                if rejection::judge(credential, &mut reply, Some(used)).await {
                    keeper.reject(used);
                    if !replayed && self.can_replay() {
                        successor = Box::pin(keeper.renewed()).await;
                    }
                    again = successor.is_some();
                } else {
                    used.accepted(was_rejected);
                }
            }
            if !again || replayed || !self.can_replay() {
                return Ok(Answer { reply, shown: Shown { token, minted } });
            }
            (token, replayed) = (successor, true);
        }
    }

    async fn wait_for_token(&self, keeper: &Keeper) -> Result<Arc<Token>, Refusal> {
        keeper.wait().await.map_err(|unavailable| {
            let name = self.route.credential.as_ref().map_or("", |credential| &credential.name);
            Refusal::unavailable(
                format!("the credential `{name}` has no valid token: {}", unavailable.detail),
                unavailable.retry_after,
            )
        })
    }

    /// Makes one attempt, and returns what was minted for it too.
    fn sign_and_send(
        &self,
        connection: Sending<'_>,
        draws: &Draws,
        token: Option<&Token>,
    ) -> Result<(Sent, Needles), Refusal> {
        let (mut signed, mut attempt) = (self.request.clone(), Attempt::new(draws, token.map(|token| &token.values)));
        if let Some(credential) = &self.route.credential {
            credential.signer.sign(&mut signed, &mut attempt).map_err(|error| match error {
                SignError::Request(cause) => Refusal::bad_request(format!("the request cannot be signed: {cause}")),
                SignError::Credential(cause) => {
                    Refusal::unavailable(format!("the credential cannot be used: {cause}"), Duration::ZERO)
                }
            })?;
        }
        let http2 = connection.is_http2();
        let letter_case = if http2 { Extensions::new() } else { self.extensions.clone() };
        let request = build(signed, self.stream.as_ref(), &self.hop, http2, letter_case)?;
        Ok((connection.send(request, &self.route.spellings), Needles::new(&attempt.minted)))
    }

    /// A request that was not read is sent again whatever its method; one that may have been, only once and only
    /// if that can do no harm. Says whether it should go on a new connection.
    fn may_resend(&self, failure: Failure, resends: u32, was_fresh: bool) -> Result<bool, Refusal> {
        if let Some(refusal) = self.stream.as_ref().and_then(Stream::fault) {
            return Err(refusal);
        }
        match failure.kind {
            FailureKind::Unsent if resends < MAX_RESENDS && self.can_replay() => Ok(was_fresh || resends > 0),
            FailureKind::Broken if self.idempotent && !was_fresh && self.can_replay() => Ok(true),
            _ => Err(failure.into()),
        }
    }

    fn can_replay(&self) -> bool {
        self.stream.as_ref().is_none_or(Stream::can_replay)
    }

    /// Gives up when the route's timeout has passed with neither a reply nor more of the body sent, or when the
    /// caller has stopped sending that body.
    async fn reply_to(&self, mut sent: Sent, at: Instant) -> Result<Response<Download>, Failure> {
        let (stream, mut end) = (self.stream.as_ref(), at + self.route.timeout);
        loop {
            if let Some(reply) = sent.reply_by(stream.map_or(end, |stream| stream.next_check().min(end))).await {
                return reply;
            }
            end = stream.map_or(end, |stream| end.max(stream.progress() + self.route.timeout));
            if end <= Instant::now() || stream.is_some_and(|stream| stream.fault().is_some()) {
                sent.distrust();
                return Err(self.late());
            }
        }
    }

    fn late(&self) -> Failure {
        Failure::new(
            FailureKind::Timeout,
            format!("no reply from {} in {:?}", self.route.upstream.origin, self.route.timeout),
        )
    }
}

/// Adds this hop's own headers, which no signature covers, and the body.
pub fn build(
    signed: Outgoing<'_>,
    stream: Option<&Stream>,
    hop: &Hop,
    http2: bool,
    extensions: Extensions,
) -> Result<Request<Upload>, Refusal> {
    let Outgoing { method, target, mut headers, body, .. } = signed;
    let target = PathAndQuery::from_maybe_shared(Bytes::from(target))
        .map_err(|_| Refusal::bad_request("the request's URL is too long"))?;
    let mut add = |name, value| _ = headers.append(name, HeaderValue::from_static(value));
    if hop.trailers {
        add(TE, "trailers");
    }
    if hop.trailers && !http2 {
        add(CONNECTION, "TE");
    }
    let go_ahead = (stream.is_some() && hop.expects_continue && !http2).then(|| Arc::new(Notify::new()));
    go_ahead.iter().for_each(|_| add(EXPECT, "100-continue"));
    if let Some(upgrade) = &hop.upgrade {
        add(CONNECTION, "Upgrade");
        headers.insert(UPGRADE, upgrade.0.clone());
    }
    let body = match stream {
        None => Upload::held(body.unwrap_or_default()),
        Some(stream) => {
            // hyper would take a GET of unknown length to have no body.
            if !http2 && !headers.contains_key(CONTENT_LENGTH) {
                headers.insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
            }
            let gone = || {
                Failure::new(
                    FailureKind::Broken,
                    "the request had to be sent again, and its body was too large to keep",
                )
            };
            stream.read(go_ahead.clone()).ok_or_else(gone)?
        }
    };
    let mut request = Request::new(body);
    (*request.method_mut(), *request.uri_mut()) = (method, target.into());
    (*request.headers_mut(), *request.extensions_mut()) = (headers, extensions);
    if let Some(go_ahead) = go_ahead {
        hyper::ext::on_informational(&mut request, move |reply| {
            if reply.status() == StatusCode::CONTINUE {
                go_ahead.notify_one();
            }
        });
    }
    Ok(request)
}

/// Sends the recipe's `probe`, if it has one, and returns the status of a reply that shows the credential works.
pub async fn probe(route: &Route) -> Option<Result<StatusCode, String>> {
    let ((method, target), credential) = route.probe.as_ref().zip(route.credential.as_ref())?;
    let (path, query) = target.split_once('?').map_or((target.as_str(), None), |(path, query)| (path, Some(query)));
    let host = (http::header::HOST, route.upstream.origin.host_header().clone());
    let agent = (http::header::USER_AGENT, HeaderValue::from_static("credlane"));
    let mut request = route.outgoing(method.clone(), path, query, HeaderMap::from_iter([host, agent]));
    request.set_body(Held::default());
    let call =
        Call { route, request, extensions: Extensions::new(), stream: None, hop: Hop::default(), idempotent: true };
    let mut answer = match call.exchange(Moment::now(), &mut 0).await {
        Ok(answer) => answer,
        Err(refusal) => return Some(Err(refusal.detail().to_owned())),
    };
    let status = answer.reply.status();
    let works =
        !rejection::judge(credential, &mut answer.reply, answer.shown.token.as_deref()).await && status.is_success();
    Some(if works {
        Ok(status)
    } else {
        Err(format!("the upstream refused `{method} {path}`, with status {}", status.as_u16()))
    })
}
