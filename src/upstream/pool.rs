//! One worker's open connections to one upstream. Workers share none, so its lock is never contended.

use std::cell::Cell;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use hyper::client::conn::{http1, http2};
use tokio::time::Instant;

use super::Upload;
use super::driver::Driver;
use super::spelling::NextHead;
use crate::lock::Locked;

pub const MAX_WORKERS: usize = 64;
/// An older connection gets no new request, which is how a changed DNS answer is followed.
pub(super) const MAX_AGE: Duration = Duration::from_secs(60);
const MAX_IDLE: usize = 1024;
/// Streams on one HTTP/2 connection before another is opened, unless the server allows fewer.
pub(super) const MAX_STREAMS: usize = 100;

thread_local!(static WORKER: Cell<usize> = const { Cell::new(0) });

/// Numbers this thread, from 0. Threads that serve no requests leave it at 0.
pub fn set_worker(index: usize) {
    WORKER.set(index);
}

pub fn worker() -> usize {
    WORKER.get()
}

#[derive(Default)]
pub(super) struct Pool {
    open: Mutex<Open>,
    /// Held while a connection that may turn out to be HTTP/2 is opened, so that a crowd shares it.
    pub opening: tokio::sync::Mutex<()>,
    pub chose_http1: AtomicBool,
}

#[derive(Default)]
struct Open {
    idle: Vec<Single>,
    shared: Vec<Shared>,
}

/// An HTTP/1 connection.
pub(super) struct Single {
    pub sender: http1::SendRequest<Upload>,
    pub driver: Driver,
    pub next_head: NextHead,
    pub retires: Instant,
}

/// An HTTP/2 connection.
#[derive(Clone)]
pub(super) struct Shared {
    pub sender: http2::SendRequest<Upload>,
    /// How many streams it takes. Each clone beyond the pool's own is a stream in use.
    pub capacity: Arc<AtomicUsize>,
    pub grpc: bool,
    pub retires: Instant,
}

pub(super) enum Borrowed {
    Single(Single, Arc<Pool>),
    Shared(Shared),
}

impl Pool {
    /// The most recently used connection that can take a request now.
    pub fn borrow(self: &Arc<Self>, http1_only: bool, grpc: bool, now: Instant) -> Option<Borrowed> {
        let mut open = self.open.locked();
        if !http1_only
            && let Some(shared) = open.shared.iter().find(|shared| shared.grpc == grpc && shared.has_room(now))
        {
            return Some(Borrowed::Shared(shared.clone()));
        }
        let index = open.idle.iter().rposition(|single| single.sender.is_ready() && single.retires > now)?;
        Some(Borrowed::Single(open.idle.remove(index), self.clone()))
    }

    pub fn share(&self, connection: Shared) {
        self.open.locked().shared.push(connection);
    }

    /// Lets go of closed and old connections. Requests under way on them carry on.
    pub fn sweep(&self) {
        let (now, mut open) = (Instant::now(), self.open.locked());
        open.idle.retain(|single| single.retires > now && !single.sender.is_closed());
        open.shared
            .retain(|shared| shared.retires > now && shared.capacity.load(Relaxed) > 0 && !shared.sender.is_closed());
    }
}

impl Shared {
    fn has_room(&self, now: Instant) -> bool {
        self.retires > now
            && Arc::strong_count(&self.capacity) <= self.capacity.load(Relaxed)
            && !self.sender.is_closed()
    }

    /// Gives the connection no further request.
    pub fn retire(&self) {
        self.capacity.store(0, Relaxed);
    }
}

impl Borrowed {
    pub fn give_back(self) {
        if let Self::Single(single, pool) = self
            && !single.sender.is_closed()
            && single.retires > Instant::now()
        {
            let mut open = pool.open.locked();
            if open.idle.len() < MAX_IDLE {
                open.idle.push(single);
            }
        }
    }
}
