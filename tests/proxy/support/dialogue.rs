//! Both ends of one exchange through the proxy, with both bodies still open.

use std::net::{Shutdown, TcpStream};
use std::sync::Mutex;

use http::{HeaderMap, Version};
use http_body_util::BodyExt;
use hyper::body::{Frame, Incoming};
use hyper::service::service_fn;
use hyper::{client, server};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::sync::{mpsc, oneshot};

use super::{Listener, PATIENCE, Piece, Pieces, Proxy, route, runtime};

pub struct Dialogue {
    pub caller: End,
    pub upstream: End,
    _proxy: Proxy,
}

pub struct End {
    version: Version,
    socket: TcpStream,
    outgoing: Option<mpsc::UnboundedSender<Piece>>,
    incoming: Incoming,
}

impl Dialogue {
    /// Runs `test` on a POST whose reply has begun, in each pairing of HTTP/1.1 and 2. Both announce `X-Sum` as a trailer.
    pub fn in_each_pairing(test: impl Fn(Self)) {
        Self::in_each_pairing_with("", test);
    }

    /// `settings` go at the top of the config.
    pub fn in_each_pairing_with(settings: &str, test: impl Fn(Self)) {
        for caller in [Version::HTTP_11, Version::HTTP_2] {
            for upstream in [Version::HTTP_11, Version::HTTP_2] {
                println!("{caller:?} from the caller, {upstream:?} to the upstream");
                test(Self::open(settings, caller, upstream));
            }
        }
    }

    fn open(settings: &str, caller: Version, upstream: Version) -> Self {
        let listener = Listener::new();
        let protocol = if upstream == Version::HTTP_2 { "http2" } else { "http1" };
        let route = route("api", &listener.url, "type = 'bearer', token = 'the-stream-token'");
        let proxy = Proxy::start(&format!("{settings}\n{route}protocol = '{protocol}'"));
        let calling = runtime().spawn(call(caller, proxy.raw().socket));
        let upstream = patiently(answer(upstream, listener.accept().socket));
        Self { caller: patiently(calling).unwrap(), upstream, _proxy: proxy }
    }
}

impl End {
    pub fn send(&self, text: &'static str) {
        self.push(Ok(Frame::data(text.into())));
    }

    /// Reads until exactly `text` has come.
    #[track_caller]
    pub fn expect(&mut self, text: &str) {
        let mut received = Vec::new();
        while received.len() < text.len() {
            let frame = patiently(self.incoming.frame()).expect("more of the body").unwrap();
            received.extend(frame.into_data().unwrap());
        }
        assert_eq!(String::from_utf8_lossy(&received), text);
    }

    /// Ends the body cleanly.
    pub fn finish(&mut self, trailers: HeaderMap) {
        if !trailers.is_empty() {
            self.push(Ok(Frame::trailers(trailers)));
        }
        self.outgoing = None;
    }

    /// Breaks the body off: HTTP/2 resets the stream, and HTTP/1.1 can only hang up.
    pub fn cut(&self) {
        if self.version == Version::HTTP_2 { self.push(Err("cut short")) } else { self.hang_up() }
    }

    pub fn hang_up(&self) {
        self.socket.shutdown(Shutdown::Both).unwrap();
    }

    /// Reads to the end, and gives the trailers if that was a clean one.
    #[track_caller]
    pub fn ending(&mut self) -> hyper::Result<HeaderMap> {
        Ok(patiently((&mut self.incoming).collect())?.trailers().cloned().unwrap_or_default())
    }

    /// Waits, without writing, until this end's body is no longer wanted.
    #[track_caller]
    pub fn expect_abandoned(&self) {
        patiently(self.outgoing.as_ref().unwrap().closed());
    }

    fn push(&self, piece: Piece) {
        self.outgoing.as_ref().unwrap().send(piece).unwrap();
    }
}

async fn call(version: Version, socket: TcpStream) -> End {
    let (outgoing, pieces) = mpsc::unbounded_channel();
    let request = http::Request::post("/api/talk").header("te", "trailers").header("trailer", "X-Sum");
    let reply = if version == Version::HTTP_2 {
        let (mut sender, connection) = client::conn::http2::handshake(TokioExecutor::new(), io(&socket)).await.unwrap();
        tokio::spawn(connection);
        sender.send_request(request.uri("http://localhost/api/talk").body(Pieces(pieces)).unwrap()).await
    } else {
        let (mut sender, connection) = client::conn::http1::handshake(io(&socket)).await.unwrap();
        tokio::spawn(connection);
        sender.send_request(request.header("host", "localhost").body(Pieces(pieces)).unwrap()).await
    };
    let reply = reply.unwrap();
    assert_eq!(reply.status(), 200);
    End { version, socket, outgoing: Some(outgoing), incoming: reply.into_body() }
}

async fn answer(version: Version, socket: TcpStream) -> End {
    let (outgoing, pieces) = mpsc::unbounded_channel();
    let (arrive, arrived) = oneshot::channel();
    let once = Mutex::new(Some((arrive, pieces)));
    let service = service_fn(move |request: http::Request<Incoming>| {
        let (arrive, pieces) = once.lock().unwrap().take().expect("one request only");
        arrive.send(request.into_body()).unwrap();
        std::future::ready(http::Response::builder().header("trailer", "X-Sum").body(Pieces(pieces)))
    });
    if version == Version::HTTP_2 {
        tokio::spawn(server::conn::http2::Builder::new(TokioExecutor::new()).serve_connection(io(&socket), service));
    } else {
        tokio::spawn(server::conn::http1::Builder::new().serve_connection(io(&socket), service));
    }
    End { version, socket, outgoing: Some(outgoing), incoming: arrived.await.unwrap() }
}

fn io(socket: &TcpStream) -> TokioIo<tokio::net::TcpStream> {
    socket.set_nonblocking(true).unwrap();
    TokioIo::new(tokio::net::TcpStream::from_std(socket.try_clone().unwrap()).unwrap())
}

#[track_caller]
fn patiently<T>(future: impl Future<Output = T>) -> T {
    runtime().block_on(async { tokio::time::timeout(PATIENCE, future).await }).expect("it happens in time")
}
