//! Sends requests to one upstream over pooled connections.

use std::collections::HashMap;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, LazyLock, Mutex, OnceLock, Weak};
use std::time::Duration;

use http::header::{CONTENT_TYPE, HOST};
use http::uri::Scheme;
use http::{Request, Uri, Version};
use hyper::body::Body;
use hyper::client::conn::{TrySendError, http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use tokio::task::coop::unconstrained;
use tokio::time::Instant;

use super::connect::{connect, secure, within_timeout};
use super::driver::Driver;
use super::pool::{Borrowed, MAX_AGE, MAX_STREAMS, MAX_WORKERS, Pool, Shared, Single, worker};
use super::sent::{Reply, Sent};
use super::spelling::Respelled;
use super::{Failure, FailureKind, Io, Spellings, Tls, Upload};
use crate::lock::Locked;
use crate::url::Origin;

const MAX_REPLY_HEAD: u32 = 256 << 10;
const STREAM_WINDOW: u32 = 1 << 20;
/// An HTTP/2 connection that is silent for this long is pinged, and dropped if no answer comes in as long again.
const PING_AFTER: Duration = Duration::from_secs(5);
/// gRPC servers close a connection that pings more often than every five minutes, cutting its streams.
const GRPC_PING_AFTER: Duration = Duration::from_secs(310);

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Protocol {
    Auto,
    Http1,
    Http2,
}

pub struct Client {
    origin: Origin,
    tls: Tls,
    protocol: Protocol,
    pools: OnceLock<Box<[OnceLock<Arc<Pool>>]>>,
}

/// A connection picked for one request.
pub struct Sending<'a> {
    client: &'a Client,
    connection: Borrowed,
}

type Key = (Origin, [u8; 32], Protocol);

impl Client {
    /// Equal settings give the same client while one is in use, so routes share pools and a reload keeps them.
    pub fn shared(origin: &Origin, tls: &Tls, protocol: Protocol) -> Arc<Self> {
        static KNOWN: LazyLock<Mutex<HashMap<Key, Weak<Client>>>> = LazyLock::new(Mutex::default);
        let key = (origin.clone(), tls.digest(), protocol);
        let mut known = KNOWN.locked();
        if let Some(client) = known.get(&key).and_then(Weak::upgrade) {
            return client;
        }
        if known.len() == known.capacity() {
            known.retain(|_, client| client.strong_count() > 0);
        }
        let client = Arc::new(Self { origin: origin.clone(), tls: tls.clone(), protocol, pools: OnceLock::new() });
        known.insert(key, Arc::downgrade(&client));
        client
    }

    /// Picks or opens a connection that suits a request with these headers. With `fresh`, it is a new one.
    pub async fn connection(&self, needs: Needs, fresh: bool, now: Instant) -> Result<Sending<'_>, Failure> {
        let pools = self.pools.get_or_init(|| (0..MAX_WORKERS).map(|_| OnceLock::new()).collect());
        let pool = pools[worker()].get_or_init(Arc::default);
        let pooled = if fresh { None } else { pool.borrow(needs.upgrade, needs.grpc, now) };
        let connection = match pooled {
            Some(connection) => connection,
            None => Box::pin(within_timeout(&self.origin, self.open(pool, needs, fresh))).await?,
        };
        Ok(Sending { client: self, connection })
    }

    async fn open(&self, pool: &Arc<Pool>, needs: Needs, fresh: bool) -> Result<Borrowed, Failure> {
        let protocol = match self.protocol {
            _ if needs.upgrade => Protocol::Http1,
            Protocol::Auto if !self.origin.tls => Protocol::Http1,
            other => other,
        };
        let mut turn = None;
        if protocol != Protocol::Http1 && !fresh && !pool.chose_http1.load(Relaxed) {
            let waited = pool.opening.lock().await;
            if let Some(connection) = pool.borrow(false, needs.grpc, Instant::now()) {
                return Ok(connection);
            }
            turn = (!pool.chose_http1.load(Relaxed)).then_some(waited);
        }
        let alpn: &[&[u8]] = match protocol {
            Protocol::Auto => &[b"h2", b"http/1.1"],
            Protocol::Http1 => &[b"http/1.1"],
            Protocol::Http2 => &[b"h2"],
        };
        let connected = connect(&self.origin, &self.tls, alpn).await?;
        if protocol == Protocol::Auto {
            pool.chose_http1.store(!connected.chose_http2, Relaxed);
        }
        let opened = if connected.chose_http2 || protocol == Protocol::Http2 {
            open_http2(connected.io, pool, needs.grpc).await
        } else {
            open_http1(connected.io, pool).await
        };
        drop(turn);
        opened.map_err(|error| Failure::from_exchange(&error, true))
    }
}

/// What a request asks of its connection.
#[derive(Clone, Copy)]
pub struct Needs {
    /// Only HTTP/1.1 can be upgraded.
    upgrade: bool,
    grpc: bool,
}

impl Needs {
    pub fn of(headers: &http::HeaderMap, upgrade: bool) -> Self {
        let grpc = headers.get(CONTENT_TYPE).is_some_and(|kind| kind.as_bytes().starts_with(b"application/grpc"));
        Self { upgrade, grpc }
    }
}

impl Sending<'_> {
    pub fn is_http2(&self) -> bool {
        matches!(self.connection, Borrowed::Shared(_))
    }

    /// Sends a request that has its `Host`, and whose URI is a path and query.
    pub fn send(mut self, mut request: Request<Upload>, spellings: &Spellings) -> Sent {
        let failed = |error: TrySendError<_>| Failure::from_exchange(error.error(), error.message().is_some());
        let reply: Reply = match &mut self.connection {
            Borrowed::Single(single, _) => {
                single.next_head.set(spellings);
                single.driver.lend(!request.body().is_end_stream());
                let reply = single.sender.try_send_request(request);
                // It is polled with no waker, so it must never yield for fairness.
                Box::pin(unconstrained(async move { reply.await.map_err(failed) }))
            }
            Borrowed::Shared(shared) => {
                let addressed = address_for_http2(&mut request, &self.client.origin);
                let reply = addressed.map(|()| shared.sender.try_send_request(request));
                Box::pin(async move { reply?.await.map_err(failed) })
            }
        };
        Sent::new(reply, self.connection)
    }
}

/// Sends one request over a stream that is already open, and then closes it. Its `Host` becomes the origin's.
pub async fn send_once(
    tcp: tokio::net::TcpStream,
    origin: &Origin,
    mut request: Request<Upload>,
) -> Result<Sent, Failure> {
    request.headers_mut().insert(HOST, origin.host_header().clone());
    let client = Client::shared(origin, &Tls::system(), Protocol::Http1);
    let secured = within_timeout(origin, secure(tcp, origin, &client.tls, &[b"http/1.1"])).await?;
    let connection =
        open_http1(secured.io, &Arc::default()).await.map_err(|error| Failure::from_exchange(&error, true))?;
    Ok(Sending { client: &client, connection }.send(request, &Spellings::default()))
}

fn address_for_http2(request: &mut Request<Upload>, origin: &Origin) -> Result<(), Failure> {
    let mut parts = std::mem::take(request.uri_mut()).into_parts();
    parts.scheme = Some(if origin.tls { Scheme::HTTPS } else { Scheme::HTTP });
    parts.authority = Some(origin.authority().clone());
    *request.uri_mut() =
        Uri::from_parts(parts).map_err(|error| Failure::caused(FailureKind::Upload, "bad URL", &error))?;
    *request.version_mut() = Version::HTTP_2;
    request.headers_mut().remove(HOST);
    Ok(())
}

pub(super) fn http1() -> http1::Builder {
    let mut builder = http1::Builder::new();
    builder
        .title_case_headers(true)
        .max_header_size(MAX_REPLY_HEAD as usize)
        .allow_spaces_after_header_name_in_responses(true)
        .allow_obsolete_multiline_headers_in_responses(true);
    builder
}

async fn open_http1(io: Box<dyn Io>, pool: &Arc<Pool>) -> hyper::Result<Borrowed> {
    let (io, next_head) = Respelled::new(io);
    let (sender, connection) = http1().handshake(TokioIo::new(io)).await?;
    let retires = Instant::now() + MAX_AGE;
    let (driver, own_task) = Driver::new(connection.with_upgrades());
    tokio::spawn(drive(own_task, Arc::downgrade(pool), retires));
    Ok(Borrowed::Single(Single { sender, driver, next_head, retires }, pool.clone()))
}

async fn open_http2(io: Box<dyn Io>, pool: &Arc<Pool>, grpc: bool) -> hyper::Result<Borrowed> {
    let (sender, mut connection) = http2::Builder::new(TokioExecutor::new())
        .timer(TokioTimer::new())
        .keep_alive_interval(if grpc { GRPC_PING_AFTER } else { PING_AFTER })
        .keep_alive_timeout(PING_AFTER * 2)
        .keep_alive_while_idle(true)
        .max_header_list_size(MAX_REPLY_HEAD)
        .initial_stream_window_size(STREAM_WINDOW)
        // Room for every stream's window, so that one slow reader cannot stall the others.
        .initial_connection_window_size(STREAM_WINDOW * MAX_STREAMS as u32)
        .handshake(TokioIo::new(io))
        .await?;
    let capacity = Arc::new(AtomicUsize::new(MAX_STREAMS));
    let shared = Shared { sender, capacity, grpc, retires: Instant::now() + MAX_AGE };
    let capacity = Arc::downgrade(&shared.capacity);
    let connection = poll_fn(move |cx| {
        if let Some(capacity) = capacity.upgrade() {
            capacity.fetch_min(connection.current_max_send_streams().max(1), Relaxed);
        }
        Pin::new(&mut connection).poll(cx)
    });
    tokio::spawn(drive(connection, Arc::downgrade(pool), shared.retires));
    pool.share(shared.clone());
    Ok(Borrowed::Shared(shared))
}

/// Runs a connection, and clears it out of the pool when it ends or retires. Its errors reach its requests.
async fn drive(connection: impl Future, pool: Weak<Pool>, retires: Instant) {
    let mut connection = pin!(connection);
    let ended = tokio::time::timeout_at(retires, &mut connection).await.is_ok();
    if let Some(pool) = pool.upgrade() {
        pool.sweep();
    }
    if !ended {
        connection.await;
    }
}
