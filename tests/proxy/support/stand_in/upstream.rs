//! An HTTP server that records each request and answers as it is told.

use std::io::{self, Error};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Condvar, Mutex};
use std::time::Instant;

use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::{JoinHandle, JoinSet};
use tokio_rustls::TlsAcceptor;

use super::{PATIENCE, Reply, Request, lock, runtime};

/// Closes its port and its connections when dropped.
pub struct Upstream {
    /// Such as `http://127.0.0.1:4711`.
    pub url: String,
    pub port: u16,
    shared: Arc<Shared>,
    accepting: JoinHandle<()>,
}

#[derive(Clone)]
pub enum Transport {
    Http1,
    /// In clear text, by prior knowledge.
    Http2,
    Tls(Arc<rustls::ServerConfig>),
}

type Answer = Arc<dyn Fn(&Request) -> Reply + Send + Sync>;

struct Shared {
    answer: Mutex<Answer>,
    seen: Mutex<Vec<Request>>,
    body_bytes: AtomicUsize,
}

impl Upstream {
    /// Answers 200 to everything.
    pub fn ok() -> Self {
        Self::start(|_| Reply::ok())
    }

    /// `answer` runs on a thread of its own for each request, so it may block.
    pub fn start(answer: impl Fn(&Request) -> Reply + Send + Sync + 'static) -> Self {
        Self::over(Transport::Http1, answer)
    }

    pub fn over(transport: Transport, answer: impl Fn(&Request) -> Reply + Send + Sync + 'static) -> Self {
        let listener = runtime().block_on(TcpListener::bind("127.0.0.1:0")).expect("a free port");
        let port = listener.local_addr().expect("an address").port();
        let scheme = if matches!(transport, Transport::Tls(_)) { "https" } else { "http" };
        let answer: Mutex<Answer> = Mutex::new(Arc::new(answer));
        let shared = Arc::new(Shared { answer, seen: Mutex::default(), body_bytes: AtomicUsize::new(0) });
        let accepting = runtime().spawn(accept(listener, transport, shared.clone()));
        Self { url: format!("{scheme}://127.0.0.1:{port}"), port, shared, accepting }
    }

    /// Changes how requests are answered from now on.
    pub fn answer(&self, answer: impl Fn(&Request) -> Reply + Send + Sync + 'static) {
        *lock(&self.shared.answer) = Arc::new(answer);
    }

    /// Every request that has arrived whole, answered or not.
    pub fn seen(&self) -> Vec<Request> {
        lock(&self.shared.seen).clone()
    }

    pub fn calls(&self, path: &str) -> Vec<Request> {
        lock(&self.shared.seen).iter().filter(|request| request.path() == path).cloned().collect()
    }

    #[track_caller]
    pub fn last(&self) -> Request {
        lock(&self.shared.seen).last().expect("the upstream has had a request").clone()
    }

    /// How many bytes of bodies have arrived, those of unfinished requests included.
    pub fn body_bytes(&self) -> usize {
        self.shared.body_bytes.load(Ordering::Relaxed)
    }
}

impl Drop for Upstream {
    fn drop(&mut self) {
        self.accepting.abort();
    }
}

/// Holds answers back until the test opens it.
#[derive(Clone, Default)]
pub struct Gate(Arc<(Mutex<bool>, Condvar)>);

impl Gate {
    /// An answer that waits here first.
    pub fn before<F: Fn(&Request) -> Reply>(&self, answer: F) -> impl Fn(&Request) -> Reply + use<F> {
        let gate = self.clone();
        move |request| {
            gate.wait();
            answer(request)
        }
    }

    pub fn wait(&self) {
        drop(self.0.1.wait_timeout_while(lock(&self.0.0), 2 * PATIENCE, |open| !*open));
    }

    pub fn open(&self) {
        *lock(&self.0.0) = true;
        self.0.1.notify_all();
    }
}

async fn accept(listener: TcpListener, transport: Transport, shared: Arc<Shared>) {
    let mut connections = JoinSet::new();
    for number in 0.. {
        let Ok((socket, _)) = listener.accept().await else { continue };
        let connection = Connection { shared: shared.clone(), number, scheme: "http", certificate: None };
        connections.spawn(connection.open(socket, transport.clone()));
        while connections.try_join_next().is_some() {}
    }
}

#[derive(Clone)]
struct Connection {
    shared: Arc<Shared>,
    number: usize,
    scheme: &'static str,
    certificate: Option<Vec<u8>>,
}

impl Connection {
    async fn open(mut self, socket: TcpStream, transport: Transport) -> io::Result<()> {
        socket.set_nodelay(true)?;
        let Transport::Tls(config) = transport else {
            return self.serve(socket, matches!(transport, Transport::Http2)).await;
        };
        let stream = TlsAcceptor::from(config).accept(socket).await?;
        let session = stream.get_ref().1;
        let http2 = session.alpn_protocol() == Some(b"h2");
        self.scheme = "https";
        self.certificate = session.peer_certificates().and_then(|chain| chain.first()).map(|cert| cert.to_vec());
        self.serve(stream, http2).await
    }

    async fn serve(self, io: impl AsyncRead + AsyncWrite + Unpin + Send + 'static, http2: bool) -> io::Result<()> {
        let service = service_fn(move |request| {
            let connection = self.clone();
            async move { connection.exchange(request).await?.0.ok_or(Error::other("hung up")) }
        });
        if http2 {
            http2::Builder::new(TokioExecutor::new())
                .serve_connection(TokioIo::new(io), service)
                .await
                .map_err(Error::other)
        } else {
            http1::Builder::new().serve_connection(TokioIo::new(io), service).await.map_err(Error::other)
        }
    }

    async fn exchange(self, request: http::Request<Incoming>) -> io::Result<Reply> {
        let (head, mut incoming) = request.into_parts();
        let mut body = Vec::new();
        while let Some(frame) = incoming.frame().await {
            let data = frame.map_err(Error::other)?.into_data().unwrap_or_default();
            self.shared.body_bytes.fetch_add(data.len(), Ordering::Relaxed);
            body.extend_from_slice(&data);
        }
        let target = head.uri.path_and_query().map_or("", |target| target.as_str()).to_owned();
        let host = head.headers.get("host").and_then(|host| host.to_str().ok());
        let authority = head.uri.authority().map(|authority| authority.as_str()).or(host).unwrap_or_default();
        let request = Request {
            method: head.method.to_string(),
            url: format!("{}://{authority}{target}", self.scheme),
            target,
            version: head.version,
            headers: head.headers,
            body,
            at: Instant::now(),
            connection: self.number,
            certificate: self.certificate,
        };
        lock(&self.shared.seen).push(request.clone());
        let answer = lock(&self.shared.answer).clone();
        Ok(tokio::task::spawn_blocking(move || answer(&request)).await?)
    }
}
