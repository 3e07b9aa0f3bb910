//! A client that sends exactly the bytes that it is given, and reads at the test's pace.

use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;

use http::{HeaderMap, HeaderName, Version};

use super::{PATIENCE, Response};

pub struct Raw {
    pub socket: TcpStream,
    unread: Vec<u8>,
}

impl Raw {
    pub fn connect(address: &str) -> Self {
        Self::over(TcpStream::connect(address).unwrap())
    }

    pub fn over(socket: TcpStream) -> Self {
        socket.set_nodelay(true).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket.set_write_timeout(Some(PATIENCE)).unwrap();
        Self { socket, unread: Vec::new() }
    }

    #[track_caller]
    pub fn send(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        self.socket.write_all(bytes.as_ref()).unwrap();
        self
    }

    /// Sends a GET with this very target, and reads the reply. The connection stays open.
    #[track_caller]
    pub fn get(&mut self, target: &str) -> Response {
        self.send(format!("GET {target} HTTP/1.1\r\nHost: localhost\r\n\r\n")).response()
    }

    /// Reads one reply, with its body if a length or chunks frame one.
    #[track_caller]
    pub fn response(&mut self) -> Response {
        let mut response = self.head();
        if response.header("transfer-encoding") == "chunked" {
            while let size @ 1.. = usize::from_str_radix(self.read_until("\r\n").trim(), 16).unwrap() {
                response.body.extend(self.read_exactly(size));
                self.read_until("\r\n");
            }
            while self.read_until("\r\n") != "\r\n" {}
        } else if let Ok(length) = response.header("content-length").parse() {
            response.body = self.read_exactly(length);
        }
        response
    }

    /// Reads a reply's head, and leaves its body unread.
    #[track_caller]
    pub fn head(&mut self) -> Response {
        let head = self.read_until("\r\n\r\n");
        let mut lines = head.lines();
        let status = lines.next().unwrap().split(' ').nth(1).unwrap().parse().unwrap();
        let field = |(name, value): (&str, &str)| (name.parse::<HeaderName>().unwrap(), value.trim().parse().unwrap());
        let headers: HeaderMap = lines.filter_map(|line| line.split_once(':')).map(field).collect();
        let version = if head.starts_with("HTTP/1.0") { Version::HTTP_10 } else { Version::HTTP_11 };
        Response { status, version, headers, body: Vec::new() }
    }

    /// Everything up to and including `end`.
    #[track_caller]
    pub fn read_until(&mut self, end: &str) -> String {
        loop {
            if let Some(at) = memchr::memmem::find(&self.unread, end.as_bytes()) {
                return String::from_utf8_lossy(&self.read_exactly(at + end.len())).into_owned();
            }
            assert!(self.fill(), "closed before {end:?}, after {:?}", String::from_utf8_lossy(&self.unread));
        }
    }

    #[track_caller]
    pub fn read_exactly(&mut self, count: usize) -> Vec<u8> {
        while self.unread.len() < count {
            assert!(self.fill(), "closed after {} of {count} bytes", self.unread.len());
        }
        self.unread.drain(..count).collect()
    }

    /// Everything until the other side closes.
    #[track_caller]
    pub fn read_to_end(&mut self) -> String {
        while self.fill() {}
        String::from_utf8_lossy(&std::mem::take(&mut self.unread)).into_owned()
    }

    #[track_caller]
    fn fill(&mut self) -> bool {
        let mut buffer = [0; 16384];
        let count = match self.socket.read(&mut buffer) {
            Err(error) if error.kind() == ErrorKind::ConnectionReset => 0,
            other => other.expect("bytes or a close"),
        };
        self.unread.extend(&buffer[..count]);
        count > 0
    }
}
