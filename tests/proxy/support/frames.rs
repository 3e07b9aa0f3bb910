//! HTTP/2 frame by frame (RFC 9113), since no library refuses a request or stops reading on demand.

use super::{Listener, Raw};

/// It never answers a ping.
pub struct Http2(pub Raw);

impl Http2 {
    const DATA: u8 = 0;
    const HEADERS: u8 = 1;
    const RST_STREAM: u8 = 3;
    const SETTINGS: u8 = 4;
    const GOAWAY: u8 = 7;
    const WINDOW_UPDATE: u8 = 8;
    const END_STREAM: u8 = 1;
    const ACK: u8 = 1;
    const END_HEADERS: u8 = 4;

    #[track_caller]
    pub fn accept(listener: &Listener) -> Self {
        let mut far = Self(listener.accept());
        far.0.read_until("SM\r\n\r\n");
        far.send(Self::SETTINGS, 0, 0, &[]);
        far.send(Self::SETTINGS, Self::ACK, 0, &[]);
        far
    }

    /// A caller that has asked for `path`, with windows that no reply fills.
    pub fn get(socket: Raw, path: &str) -> Self {
        const WIDE_STREAM_WINDOWS: [u8; 6] = [0, 4, 0x40, 0, 0, 0];
        const GET_HTTP_LOCALHOST: &[u8] = b"\x82\x86\x01\x09localhost";
        let mut near = Self(socket);
        near.0.send("PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n");
        near.send(Self::SETTINGS, 0, 0, &WIDE_STREAM_WINDOWS);
        near.widen_window(1 << 30);
        let fields = [GET_HTTP_LOCALHOST, &[4, path.len() as u8], path.as_bytes()].concat();
        near.send(Self::HEADERS, Self::END_HEADERS | Self::END_STREAM, 1, &fields);
        near
    }

    pub fn widen_window(&mut self, bytes: u32) {
        self.send(Self::WINDOW_UPDATE, 0, 0, &bytes.to_be_bytes());
    }

    /// Reads to the end of a request or a reply, and gives its stream and its body.
    #[track_caller]
    pub fn message(&mut self) -> (u32, Vec<u8>) {
        let mut body = Vec::new();
        loop {
            let head = self.0.read_exactly(9);
            let payload = self.0.read_exactly(u32::from_be_bytes([0, head[0], head[1], head[2]]) as usize);
            let (kind, flags) = (head[3], head[4]);
            if kind == Self::DATA {
                body.extend(payload);
            }
            if matches!(kind, Self::DATA | Self::HEADERS) && flags & Self::END_STREAM != 0 {
                return (u32::from_be_bytes(head[5..].try_into().unwrap()), body);
            }
        }
    }

    pub fn answer(&mut self, stream: u32) {
        const STATUS_204: u8 = 0x89;
        self.send(Self::HEADERS, Self::END_HEADERS | Self::END_STREAM, stream, &[STATUS_204]);
    }

    pub fn reset(&mut self, stream: u32, code: u32) {
        self.send(Self::RST_STREAM, 0, stream, &code.to_be_bytes());
    }

    pub fn go_away(&mut self, last_taken: u32, code: u32) {
        self.send(Self::GOAWAY, 0, 0, &[last_taken.to_be_bytes(), code.to_be_bytes()].concat());
    }

    fn send(&mut self, kind: u8, flags: u8, stream: u32, payload: &[u8]) {
        self.0.send([&[0, 0, payload.len() as u8, kind, flags][..], &stream.to_be_bytes(), payload].concat());
    }
}
