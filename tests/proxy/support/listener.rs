//! An upstream that the test plays by hand, byte for byte.

use std::net::{TcpListener, TcpStream};

use tokio::net::TcpSocket;

use super::{Raw, wait_for_some};

pub struct Listener {
    /// Such as `http://127.0.0.1:4711`.
    pub url: String,
    socket: TcpListener,
}

impl Listener {
    pub fn new() -> Self {
        Self::over(TcpListener::bind("127.0.0.1:0").unwrap())
    }

    pub fn over(socket: TcpListener) -> Self {
        socket.set_nonblocking(true).unwrap();
        Self { url: format!("http://{}", socket.local_addr().unwrap()), socket }
    }

    /// Waits for the next connection.
    #[track_caller]
    pub fn accept(&self) -> Raw {
        Raw::over(wait_for_some("a connection to the upstream", || self.waiting()))
    }

    /// Waits for the next connection, and reads a request's head from it.
    #[track_caller]
    pub fn request(&self) -> (Raw, String) {
        let mut connection = self.accept();
        let head = connection.read_until("\r\n\r\n");
        (connection, head)
    }

    #[track_caller]
    pub fn assert_not_called(&self) {
        assert!(self.waiting().is_none(), "the upstream got a connection that it should not have");
    }

    fn waiting(&self) -> Option<TcpStream> {
        let (socket, _) = self.socket.accept().ok()?;
        socket.set_nonblocking(false).unwrap();
        Some(socket)
    }
}

/// A port that refuses connections, and its `host:port`. It is bound, so no other test can be given it.
pub fn closed_port() -> (TcpSocket, String) {
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let address = socket.local_addr().unwrap().to_string();
    (socket, address)
}
