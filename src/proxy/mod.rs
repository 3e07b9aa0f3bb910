//! The request path: route, guard, attempt, reply.

mod activity;
mod arriving;
mod attempt;
mod connection;
mod cors;
mod forward;
mod guard;
mod inbound;
mod locations;
mod read_ahead;
mod redact;
mod refusal;
mod rejection;
mod reply;
mod report;
mod transport;
mod upload;

use std::convert::Infallible;
use std::sync::Arc;

use arc_swap::ArcSwap;
use http::header::HOST;
use http::request::Parts;
use http::{Request, Response, StatusCode};
use hyper::body::Incoming;

use self::arriving::Arriving;
use self::attempt::Call;
pub use self::attempt::probe;
pub use self::connection::{Connection, Drain};
use self::forward::Forwarded;
pub use self::forward::ca::Authority;
pub use self::forward::{discover_token_urls, routes_for_url};
pub use self::inbound::Inbound;
use self::locations::Local;
use self::refusal::Refusal;
pub use self::refusal::too_many_connections;
use self::reply::{Content, ReplyBody};
use self::report::Report;
pub use self::transport::Transport;
use crate::budget::Budget;
use crate::routes::{Route, Table};
use crate::telemetry::Recorder;
use crate::traces::Tracer;

/// What every connection shares.
pub struct Front {
    pub table: ArcSwap<Table>,
    pub budget: Arc<Budget>,
    pub recorder: Arc<Recorder>,
    pub tracer: Tracer,
    pub authority: Option<Authority>,
    pub drain: Drain,
}

/// What the guards made of a request.
enum Admission {
    Route(Arc<Route>, Local),
    Answered(Box<Response<Content>>),
    Forward(Box<Forwarded>),
}

async fn handle(mut report: Report, request: Request<Incoming>) -> Result<Response<ReplyBody>, Infallible> {
    let (mut head, body) = request.into_parts();
    let (mut inbound, body) = (Inbound::of(&head), Arriving::new(body, head.version));
    let result = match guard::admit(&mut head, &mut inbound, &mut report) {
        Ok(Admission::Route(route, local)) => relay(&route, local, head, body, &inbound, &mut report).await,
        Ok(Admission::Answered(reply)) => Ok(*reply),
        Ok(Admission::Forward(forwarded)) => Box::pin(forwarded.run(head, body, &inbound, &mut report)).await,
        Err(refusal) => Err(refusal),
    };
    let mut reply = result.unwrap_or_else(|refusal| refusal.into_reply(&mut report));
    if let Some(origin) = inbound.listed_origin {
        cors::allow(reply.headers_mut(), origin);
    }
    report.status = reply.status().as_u16();
    Ok(ReplyBody::wrap(reply, report))
}

/// Takes an admitted request to its upstream, and brings the reply back.
async fn relay(
    route: &Route,
    mut local: Local,
    mut head: Parts,
    body: Arriving,
    inbound: &Inbound,
    report: &mut Report,
) -> Result<Response<Content>, Refusal> {
    let hop = inbound.strip_hop_by_hop(&mut head);
    local.host = head.headers.insert(HOST, route.upstream.origin.host_header().clone());
    let mut request =
        route.outgoing(head.method, &head.uri.path()[local.prefix_length..], head.uri.query(), head.headers);
    report.inject_trace(&mut request.headers);
    let stream = upload::take_body(route, &mut request, body, report).await?;

    let call =
        Call { route, request, extensions: head.extensions, stream, hop: &hop, idempotent: inbound.is_idempotent };
    let mut answer = call.exchange(report.arrived, &mut report.attempts).await?;

    locations::rewrite(answer.reply.headers_mut(), route, &local, &report.uri);
    if answer.reply.status() == StatusCode::SWITCHING_PROTOCOLS {
        return reply::switch_protocols(route, answer, hop, report);
    }
    reply::finish(route, answer, &local, report.method == http::Method::HEAD).await
}
