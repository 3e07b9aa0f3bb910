//! A request on its way, and the wait for its reply's head.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll, Waker};

use http::Response;
use hyper::body::Incoming;
use tokio::time::{Instant, timeout_at};

use super::pool::Borrowed;
use super::{Download, Failure, FailureKind};

pub(super) type Reply = Pin<Box<dyn Future<Output = Result<Response<Incoming>, Failure>> + Send>>;

/// Dropping it cancels the request. On HTTP/1, the request moves only while [`Sent::reply_by`] is awaited.
pub struct Sent {
    reply: Reply,
    /// `None` once the reply's body has it.
    connection: Option<Borrowed>,
}

impl Sent {
    pub(super) fn new(reply: Reply, connection: Borrowed) -> Self {
        Self { reply, connection: Some(connection) }
    }

    /// `None` if nothing has come by then, after which it can be asked again.
    pub async fn reply_by(&mut self, deadline: Instant) -> Option<Result<Response<Download>, Failure>> {
        let reply = match &mut self.connection {
            Some(Borrowed::Single(single, _)) => {
                let reply = poll_fn(|cx| {
                    let late = single.driver.run(cx, deadline);
                    // Only running the connection can bring the reply, so that needs no waker of its own.
                    match self.reply.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
                        Poll::Ready(reply) => Poll::Ready(Some(reply)),
                        Poll::Pending => late.map(|()| None),
                    }
                });
                reply.await?
            }
            _ => Box::pin(timeout_at(deadline, &mut self.reply)).await.ok()?,
        };
        if reply.as_ref().is_err_and(|failure| failure.kind != FailureKind::Upload) {
            self.distrust();
        }
        Some(reply.map(|reply| reply.map(|body| Download::new(body, self.let_go()))))
    }

    /// Keeps further requests off a connection that has let this one down.
    pub fn distrust(&self) {
        if let Some(Borrowed::Shared(shared)) = &self.connection {
            shared.retire();
        }
    }

    fn let_go(&mut self) -> Option<Borrowed> {
        if let Some(Borrowed::Single(single, _)) = &self.connection {
            single.driver.release();
        }
        self.connection.take()
    }
}

impl Drop for Sent {
    fn drop(&mut self) {
        self.let_go();
    }
}
