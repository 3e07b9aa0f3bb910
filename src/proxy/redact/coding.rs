//! Undoes content codings in steps of a fixed size, so that memory stays flat however much a body swells.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use compression_codecs::core::util::{PartialBuffer, WriteBuffer};
use compression_codecs::zstd::params::DParameter;
use compression_codecs::{BrotliDecoder, DecodeV2, DeflateDecoder, GzipDecoder, ZlibDecoder, ZstdDecoder};
use http::HeaderMap;
use http::header::{CONTENT_ENCODING, TRANSFER_ENCODING};
use http_body_util::BodyExt;
use hyper::body::{Body, Frame};

use super::Boxed;
use crate::message::{BoxError, list_items};

pub const STEP: usize = 16 << 10;
/// Each layer has a window of its own, of up to 16 MiB.
const MAX_LAYERS: usize = 2;
/// 8 MiB, the most that RFC 9659 lets a server use.
const ZSTD_WINDOW_LOG: u32 = 23;

/// The codings of a body, in the order that they were applied; at least one.
pub struct Codings(Vec<Coding>);

#[derive(Clone, Copy)]
enum Coding {
    Gzip,
    Deflate,
    Brotli,
    Zstd,
}

impl Codings {
    /// An error does not name the coding: that is the upstream's text.
    pub fn of(headers: &HeaderMap) -> Result<Option<Self>, String> {
        let named = |header, plain: &'static [u8]| {
            list_items(headers, header).filter(move |name| !name.eq_ignore_ascii_case(plain))
        };
        if named(TRANSFER_ENCODING, b"chunked").next().is_some() {
            return Err("its Transfer-Encoding is not plain `chunked`".into());
        }
        let codings: Option<Vec<Coding>> = named(CONTENT_ENCODING, b"identity").map(Coding::named).collect();
        let codings = codings.ok_or("its Content-Encoding is not gzip, deflate, br or zstd")?;
        if codings.len() > MAX_LAYERS {
            return Err(format!("it is compressed more than {MAX_LAYERS} times over"));
        }
        Ok((!codings.is_empty()).then_some(Self(codings)))
    }

    pub fn decode(&self, body: Boxed) -> Boxed {
        self.0.iter().rev().fold(body, |body, &coding| {
            Decoded { body, coding, decoder: None, input: Bytes::new(), drained: true }.boxed_unsync()
        })
    }
}

impl Coding {
    fn named(name: &[u8]) -> Option<Self> {
        match name.to_ascii_lowercase().as_slice() {
            b"gzip" | b"x-gzip" => Some(Self::Gzip),
            b"deflate" => Some(Self::Deflate),
            b"br" => Some(Self::Brotli),
            b"zstd" => Some(Self::Zstd),
            _ => None,
        }
    }

    fn decoder(self, start: &[u8]) -> Box<dyn DecodeV2 + Send> {
        match self {
            Self::Gzip => Box::new(GzipDecoder::new()),
            // Some servers leave out the zlib wrapper. No bare stream starts as the wrapper does.
            Self::Deflate if start.first().is_some_and(|first| first & 0x8f == 0x08) => Box::new(ZlibDecoder::new()),
            Self::Deflate => Box::new(DeflateDecoder::new()),
            Self::Brotli => Box::new(BrotliDecoder::new()),
            Self::Zstd => Box::new(ZstdDecoder::new_with_params(&[DParameter::window_log_max(ZSTD_WINDOW_LOG)])),
        }
    }
}

struct Decoded {
    body: Boxed,
    coding: Coding,
    /// Present inside a compressed stream. A body may be several, one after another.
    decoder: Option<Box<dyn DecodeV2 + Send>>,
    input: Bytes,
    /// The decoder has given all that it can without more input.
    drained: bool,
}

impl Decoded {
    fn step(&mut self) -> Result<Vec<u8>, BoxError> {
        let decoder = self.decoder.get_or_insert_with(|| self.coding.decoder(&self.input));
        let mut plain = vec![0; STEP];
        let (mut input, mut output) = (PartialBuffer::new(&self.input[..]), WriteBuffer::new_initialized(&mut plain));
        let outcome = decoder.decode(&mut input, &mut output);
        let (read, written) = (input.written_len(), output.written_len());
        let ended = match outcome {
            Ok(ended) if read + written > 0 || self.input.is_empty() => ended,
            // Deflate reports having nothing to do as an error. Real damage shows again at the next input, or the end.
            Err(_) if self.input.is_empty() => false,
            _ => return Err("the compressed data is damaged, or needs too large a window".into()),
        };
        if ended {
            self.decoder = None;
        }
        self.drained = ended || written == 0;
        self.input.advance(read);
        plain.truncate(written);
        Ok(plain)
    }
}

impl Body for Decoded {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        loop {
            if self.input.is_empty() && self.drained {
                match ready!(Pin::new(&mut self.body).poll_frame(cx)).transpose()?.map(Frame::into_data) {
                    Some(Ok(chunk)) => self.input = chunk,
                    _ if self.decoder.is_some() => {
                        return Poll::Ready(Some(Err("the compressed data is cut short".into())));
                    }
                    last => return Poll::Ready(last.and_then(Result::err).map(Ok)),
                }
                continue;
            }
            // A few bytes can stand for hours of work, and the worker has other requests to serve.
            ready!(tokio::task::coop::poll_proceed(cx)).made_progress();
            let plain = self.step()?;
            if !plain.is_empty() {
                return Poll::Ready(Some(Ok(Frame::data(plain.into()))));
            }
        }
    }
}
