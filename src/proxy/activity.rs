//! What a caller's connection is doing, so that one timer for each connection can end those that do nothing.
//!
//! Everything that touches a connection runs on its worker, so these atomics are never contended.

use std::pin::Pin;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::task::Context;
use std::time::Duration;

use tokio::time::{Instant, Sleep};

/// How long a request's head may take to arrive.
pub const HEAD_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Activity {
    /// Requests, uploads and tunnels under way.
    active: AtomicU32,
    /// Rises with each request, each write and each part of an upload, so that two spells of waiting are told apart.
    steps: AtomicU32,
    /// Bytes of a request have come, and it has not reached the service.
    pub head_begun: AtomicBool,
    /// The caller is not reading what is written.
    pub stalled: AtomicBool,
    /// Those of `active` that keep the connection open only while it takes steps: uploads, and replies that have handed
    /// over a frame and not been asked for the next, as when an HTTP/2 window is shut.
    pub held_up: AtomicU32,
    /// A request has reached the service, and its reply is not yet all written.
    pub replying: AtomicBool,
    /// The last request had a body, which the caller may still be sending.
    pub had_body: AtomicBool,
    /// The last request was HTTP/1.0, to which only a reset can say that a reply was cut short.
    pub is_old: AtomicBool,
    pub reply_failed: AtomicBool,
}

#[derive(Clone, Copy, PartialEq)]
enum Waiting {
    No,
    ForRequest(u32),
    ForHead(u32),
    ForReader(u32),
}

pub struct Watchdog {
    timer: Pin<Box<Sleep>>,
    armed: bool,
    idle: Duration,
    waiting: Waiting,
    deadline: Option<Instant>,
}

impl Activity {
    pub fn begin(&self) {
        self.active.fetch_add(1, Relaxed);
        self.step();
        self.head_begun.store(false, Relaxed);
        self.replying.store(true, Relaxed);
    }

    pub fn end(&self) {
        self.active.fetch_sub(1, Relaxed);
    }

    pub fn is_active(&self) -> bool {
        self.active.load(Relaxed) > 0
    }

    pub fn step(&self) {
        self.steps.store(self.steps.load(Relaxed).wrapping_add(1), Relaxed);
    }

    fn waiting(&self) -> Waiting {
        let steps = self.steps.load(Relaxed);
        match () {
            () if self.stalled.load(Relaxed) => Waiting::ForReader(steps),
            () if self.held_up.load(Relaxed) >= self.active.load(Relaxed).max(1) => Waiting::ForReader(steps),
            () if self.is_active() => Waiting::No,
            () if self.head_begun.load(Relaxed) => Waiting::ForHead(steps),
            () => Waiting::ForRequest(steps),
        }
    }
}

impl Watchdog {
    pub fn new(idle: Duration) -> Self {
        Self { timer: Box::pin(tokio::time::sleep(idle)), armed: false, idle, waiting: Waiting::No, deadline: None }
    }

    /// Called after each poll of the connection, by the same task. Says whether the connection has waited too long.
    ///
    /// The timer is moved only to an earlier time. When it fires too soon, it is set again.
    pub fn has_expired(&mut self, activity: &Activity, cx: &mut Context<'_>) -> bool {
        let waiting = activity.waiting();
        if std::mem::replace(&mut self.waiting, waiting) != waiting {
            self.deadline = match waiting {
                Waiting::No => None,
                Waiting::ForHead(_) => Some(Instant::now() + self.idle.min(HEAD_TIMEOUT)),
                Waiting::ForRequest(_) | Waiting::ForReader(_) => Some(Instant::now() + self.idle),
            };
            if let Some(sooner) = self.deadline.filter(|deadline| *deadline < self.timer.deadline()) {
                self.timer.as_mut().reset(sooner);
                self.armed = false;
            }
        }
        if self.armed && !self.timer.is_elapsed() {
            return false;
        }
        while self.timer.as_mut().poll(cx).is_ready() {
            let now = Instant::now();
            if self.deadline.is_some_and(|deadline| deadline <= now) {
                return true;
            }
            self.timer.as_mut().reset(self.deadline.unwrap_or(now + self.idle));
        }
        self.armed = true;
        false
    }
}
