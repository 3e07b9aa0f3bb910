//! One HTTP call, on a connection of its own.

use std::error::Error;

use bytes::Bytes;
use http::{HeaderName, Uri};
use http_body_util::{BodyExt, Full};
use hyper::client::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use super::{PATIENCE, Response, runtime, tls};

pub struct Call {
    request: http::Request<Full<Bytes>>,
    http2: bool,
    ca_pem: String,
    socket: Option<std::net::TcpStream>,
}

type Failure = Box<dyn Error + Send + Sync>;

impl Call {
    pub fn new(method: &str, url: &str) -> Self {
        let request = http::Request::builder().method(method).uri(url).body(Full::default());
        Self { request: request.expect("a method and a URL"), http2: false, ca_pem: String::new(), socket: None }
    }

    /// Adds a header, beside any of the same name. A `Host` replaces the URL's.
    pub fn header(mut self, name: &str, value: &str) -> Self {
        let name: HeaderName = name.parse().expect("a header name");
        self.request.headers_mut().append(name, value.parse().expect("a header value"));
        self
    }

    pub fn body(mut self, body: impl AsRef<[u8]>) -> Self {
        *self.request.body_mut() = Full::new(Bytes::copy_from_slice(body.as_ref()));
        self
    }

    pub fn http2(mut self) -> Self {
        self.http2 = true;
        self
    }

    /// The one root that an `https://` URL is checked against.
    pub fn trust(mut self, ca_pem: &str) -> Self {
        self.ca_pem = ca_pem.into();
        self
    }

    /// Uses a connection that is already open, such as a tunnel.
    pub fn over(mut self, socket: std::net::TcpStream) -> Self {
        self.socket = Some(socket);
        self
    }

    #[track_caller]
    pub fn send(self) -> Response {
        self.try_send().expect("a whole reply")
    }

    pub fn try_send(self) -> Result<Response, Failure> {
        runtime().block_on(async { tokio::time::timeout(PATIENCE, self.connect()).await? })
    }

    async fn connect(mut self) -> Result<Response, Failure> {
        let url = self.request.uri().clone();
        let socket = match self.socket.take() {
            Some(open) => open.set_nonblocking(true).and_then(|()| TcpStream::from_std(open))?,
            None => TcpStream::connect(url.authority().ok_or("no host")?.as_str()).await?,
        };
        socket.set_nodelay(true)?;
        if url.scheme_str() == Some("http") {
            return self.exchange(socket).await;
        }
        let config = tls::trusting(&self.ca_pem, if self.http2 { "h2" } else { "http/1.1" });
        let name = url.host().ok_or("no host")?.to_owned().try_into()?;
        self.exchange(TlsConnector::from(config).connect(name, socket).await?).await
    }

    async fn exchange(self, io: impl AsyncRead + AsyncWrite + Unpin + Send + 'static) -> Result<Response, Failure> {
        let mut request = self.request;
        let reply = if self.http2 {
            let (mut sender, connection) = http2::handshake(TokioExecutor::new(), TokioIo::new(io)).await?;
            tokio::spawn(connection);
            sender.send_request(request).await?
        } else {
            let url = std::mem::take(request.uri_mut()).into_parts();
            *request.uri_mut() = url.path_and_query.map(Uri::from).unwrap_or_default();
            request.headers_mut().entry("host").or_insert(url.authority.ok_or("no host")?.as_str().parse()?);
            let (mut sender, connection) = http1::handshake(TokioIo::new(io)).await?;
            tokio::spawn(connection);
            sender.send_request(request).await?
        };
        let (head, body) = reply.into_parts();
        let body = body.collect().await?.to_bytes().to_vec();
        Ok(Response { status: head.status.as_u16(), version: head.version, headers: head.headers, body })
    }
}
