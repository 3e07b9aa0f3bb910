//! The bodies of a request to an upstream and of its reply.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http_body_util::combinators::UnsyncBoxBody;
use hyper::body::{Body, Frame, Incoming, SizeHint};

use super::pool::Borrowed;
use crate::message::{BoxError, Held};

pub enum Upload {
    Held { body: Held, sent: usize },
    Stream(UnsyncBoxBody<Bytes, BoxError>),
}

impl Upload {
    pub fn held(body: Held) -> Self {
        Self::Held { body, sent: 0 }
    }
}

impl Body for Upload {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        match self.get_mut() {
            Self::Held { body, sent } => {
                let chunk = body.chunks().get(*sent).cloned();
                *sent += usize::from(chunk.is_some());
                Poll::Ready(chunk.map(|chunk| Ok(Frame::data(chunk))))
            }
            Self::Stream(stream) => Pin::new(stream).poll_frame(cx),
        }
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Held { body, sent } => *sent == body.chunks().len(),
            Self::Stream(stream) => stream.is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Held { body, sent } => {
                SizeHint::with_exact(body.chunks()[*sent..].iter().map(|chunk| chunk.len() as u64).sum())
            }
            Self::Stream(stream) => stream.size_hint(),
        }
    }
}

/// A reply's body. Read to its end, it returns its connection to the pool; dropped earlier, it closes it.
pub struct Download {
    body: Incoming,
    connection: Option<Borrowed>,
}

impl Download {
    pub(super) fn new(body: Incoming, connection: Option<Borrowed>) -> Self {
        let mut download = Self { body, connection };
        if download.body.is_end_stream() {
            download.finish();
        }
        download
    }

    fn finish(&mut self) {
        if let Some(connection) = self.connection.take() {
            connection.give_back();
        }
    }
}

impl Body for Download {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let Self { body, connection } = &mut *self;
        let polled = match connection {
            // Taking a piece asks the connection for the next, though it has read them all.
            Some(Borrowed::Single(single, _)) if single.sender.is_ready() => {
                single.driver.unheard(|| Pin::new(body).poll_frame(cx))
            }
            _ => Pin::new(body).poll_frame(cx),
        };
        let frame = ready!(polled).transpose()?;
        if frame.as_ref().is_none_or(Frame::is_trailers) || self.body.is_end_stream() {
            self.finish();
        }
        Poll::Ready(frame.map(Ok))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
