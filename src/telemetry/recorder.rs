//! Where each request is accounted for when it ends: counters, recent requests and the access log.
//!
//! Every lock taken here belongs to one worker. Only the admin port and the log's writer ever compete for it, and
//! neither does I/O while holding it.

use std::cmp::Reverse;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use jiff::Timestamp;
use tracing::Level;

use super::line::{Calendar, Line, clipped};
use super::output::Buffer;
use super::recent::{KEPT, Ring};
use super::route::Outcome;
use super::{Recent, RouteCounters, Tally, log};
use crate::lock::Locked;

const MAX_METHOD: usize = 32;
const MAX_PATH: usize = 4096;

pub struct Recorder {
    workers: Box<[Worker]>,
    unrouted: RouteCounters,
    access_log: AtomicBool,
}

/// A request that has ended.
pub struct Visit<'a> {
    /// When it arrived.
    pub time: Timestamp,
    pub duration: Duration,
    /// `None` on a Unix socket.
    pub peer: Option<SocketAddr>,
    pub caller: Option<&'a str>,
    pub route: Option<&'a str>,
    pub counters: Option<&'a RouteCounters>,
    pub credential: Option<&'a str>,
    pub method: &'a str,
    /// As the caller sent it, never as signed; `host:port` for CONNECT. A query is cut off.
    pub path: &'a str,
    /// 499 if the caller hung up before there was one.
    pub status: u16,
    /// How often it was sent to the upstream.
    pub attempts: u32,
    /// credlane's own code for what went wrong.
    pub error: Option<&'static str>,
}

#[derive(Default)]
#[repr(align(128))]
struct Worker {
    own: Mutex<(Ring, Calendar)>,
    lines: Arc<Buffer>,
}

impl Recorder {
    /// The access log starts off.
    pub fn new(workers: usize) -> Self {
        let workers = (0..workers.max(1)).map(|_| Worker::default()).collect();
        Self { workers, unrouted: RouteCounters::default(), access_log: AtomicBool::new(false) }
    }

    pub fn set_access_log(&self, on: bool) {
        self.access_log.store(on && !log::is_quiet(), Relaxed);
    }

    pub fn record(&self, worker: usize, visit: &Visit<'_>) {
        let outcome = Outcome { status: visit.status, error: visit.error };
        visit.counters.unwrap_or(&self.unrouted).count(worker, self.workers.len(), outcome, visit.duration);
        let worker = &self.workers[worker % self.workers.len()];
        let (ring, calendar) = &mut *worker.own.locked();
        ring.push(visit);
        if self.access_log.load(Relaxed) {
            worker.lines.push(|out| visit.write(out, calendar));
        }
    }

    /// The requests that matched no route.
    pub fn unrouted(&self) -> Tally {
        self.unrouted.tally()
    }

    /// The requests that ended last, the latest first.
    pub fn recent(&self) -> Vec<Recent> {
        let of = |worker: &Worker| worker.own.locked().0.entries.clone();
        let mut all: Vec<Recent> = self.workers.iter().flat_map(of).collect();
        all.sort_by_key(|request| Reverse(request.time.checked_add(request.duration).ok()));
        all.truncate(KEPT);
        all
    }
}

impl Visit<'_> {
    pub fn shown_method(&self) -> &str {
        clipped(self.method, MAX_METHOD)
    }

    /// Even a parameter's name can be a secret, so nothing of a query is shown.
    pub fn shown_path(&self) -> &str {
        let end = memchr::memchr(b'?', self.path.as_bytes()).unwrap_or(self.path.len());
        clipped(self.path, end.min(MAX_PATH))
    }

    fn write(&self, out: &mut Vec<u8>, calendar: &mut Calendar) {
        let mut line = Line::start(out, log::format(), calendar, self.time, Level::INFO, "request");
        line.optional("caller", self.caller);
        if let Some(peer) = self.peer {
            line.address("peer", peer);
        }
        line.optional("route", self.route);
        line.optional("credential", self.credential);
        line.text("method", self.shown_method());
        line.text("path", self.shown_path());
        line.integer("status", self.status);
        line.milliseconds("duration_ms", self.duration);
        line.integer("attempts", self.attempts);
        line.optional("error", self.error);
        line.end();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn visit(second: i64, path: &str) -> Visit<'_> {
        Visit {
            time: Timestamp::from_second(second).unwrap(),
            duration: Duration::ZERO,
            peer: None,
            caller: None,
            route: None,
            counters: None,
            credential: None,
            method: "GET",
            path,
            status: 404,
            attempts: 0,
            error: None,
        }
    }

    #[test]
    fn recent_requests_are_the_latest_of_all_workers() {
        let recorder = Recorder::new(3);
        for second in 0..400 {
            recorder.record(second as usize % 3, &visit(second, &format!("/{second}?key=hidden")));
        }
        let paths: Vec<String> = recorder.recent().into_iter().map(|request| request.path).collect();
        assert_eq!(paths, (350..400).rev().map(|second| format!("/{second}")).collect::<Vec<_>>());
        assert_eq!(recorder.unrouted().requests(), 400);
    }

    #[test]
    fn a_long_path_is_cut_between_letters() {
        let path = format!("/{}", "é".repeat(MAX_PATH));
        assert_eq!(visit(0, &path).shown_path().len(), MAX_PATH - 1);
    }
}
