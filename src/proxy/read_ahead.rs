//! Looks at a small reply body whole, and can still pass it on as it came.

use std::collections::VecDeque;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::{Body, Frame};

use crate::message::BoxError;

/// A frame takes memory however few bytes it holds.
const MAX_FRAMES: usize = 1024;

pub struct ReadAhead<B> {
    frames: VecDeque<Result<Frame<Bytes>, BoxError>>,
    rest: Option<B>,
}

impl<B: Body<Data = Bytes, Error = BoxError> + Unpin> ReadAhead<B> {
    pub fn new(body: B) -> Self {
        Self { frames: VecDeque::new(), rest: Some(body) }
    }

    /// A copy of all the data, unless the body fails or is longer than `limit`. Cancelling this loses nothing.
    pub async fn read_all(&mut self, limit: usize) -> Option<Bytes> {
        let mut whole = Vec::new();
        while let Some(frame) = self.rest.as_mut()?.frame().await {
            whole.extend_from_slice(frame.as_ref().ok().and_then(Frame::data_ref).map_or(&[], |chunk| chunk));
            let give_up = frame.is_err() || whole.len() > limit || self.frames.len() >= MAX_FRAMES;
            self.frames.push_back(frame);
            if give_up {
                return None;
            }
        }
        self.rest = None;
        Some(whole.into())
    }
}

impl<B: Body<Data = Bytes, Error = BoxError> + Unpin> Body for ReadAhead<B> {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        match (self.frames.pop_front(), &mut self.rest) {
            (None, Some(rest)) => Pin::new(rest).poll_frame(cx),
            (frame, _) => Poll::Ready(frame),
        }
    }
}
