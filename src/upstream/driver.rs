//! Runs an HTTP/1 connection: in the task of the request that is waiting on it, and otherwise in a task of its own.
//!
//! A small exchange thus takes two turns of one task. The connection only ever sees one waker, which passes the news
//! to whoever runs it at the time, so nothing is lost when it changes hands.

use std::future::poll_fn;
use std::mem::{replace, take};
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Wake, Waker};

use tokio::time::{Instant, Sleep};

use crate::lock::Locked;

pub(super) struct Driver {
    work: Arc<Work>,
    /// Kept from one request to the next, since moving a timer later costs far less than setting one.
    timer: Pin<Box<Sleep>>,
    skips_a_turn: bool,
}

struct Work {
    /// `None` once it has ended.
    connection: Mutex<Option<Pin<Box<dyn Future<Output = ()> + Send>>>>,
    relay: Arc<Relay>,
    /// Wakes `relay`.
    waker: Waker,
}

#[derive(Default)]
struct Relay(Mutex<Turn>);

#[derive(Default)]
struct Turn {
    /// The connection has been woken since it was last polled.
    due: bool,
    /// A request runs it.
    lent: bool,
    /// `None` while that request is busy with it, and so will look at `due` itself.
    request: Option<Waker>,
    own_task: Option<Waker>,
}

impl Driver {
    /// The future is the connection's own task, and ends when the connection does.
    pub fn new(connection: impl Future + Send + 'static) -> (Self, impl Future<Output = ()> + Send) {
        let relay = Arc::new(Relay(Mutex::new(Turn { due: true, ..Turn::default() })));
        let connection: Pin<Box<dyn Future<Output = ()> + Send>> = Box::pin(async { _ = connection.await });
        let work = Arc::new(Work { connection: Mutex::new(Some(connection)), waker: relay.clone().into(), relay });
        // Each request sets the timer before it is first polled.
        let timer = Box::pin(tokio::time::sleep_until(Instant::now()));
        let driver = Self { work: work.clone(), timer, skips_a_turn: false };
        let own_task = poll_fn(move |cx| {
            let mut turn = work.relay.0.locked();
            turn.own_task = Some(cx.waker().clone());
            if turn.lent {
                return Poll::Pending;
            }
            turn.due = false;
            drop(turn);
            work.poll()
        });
        (driver, own_task)
    }

    /// From now until [`Driver::release`], the connection runs only when [`Driver::run`] is called.
    ///
    /// A request with a body lets the worker's other tasks go first. Bodies then leave in bursts, each of which wakes
    /// the reader once, and not one after each signature.
    pub fn lend(&mut self, has_body: bool) {
        self.skips_a_turn = has_body;
        self.work.relay.0.locked().lent = true;
    }

    /// Does what the connection has to do. `cx` is woken when there is more, or at `deadline`; this is ready then.
    pub fn run(&mut self, cx: &mut Context<'_>, deadline: Instant) -> Poll<()> {
        let Work { relay, waker, .. } = &*self.work;
        let mut turn = relay.0.locked();
        let due = !take(&mut self.skips_a_turn) && take(&mut turn.due);
        let earlier = turn.request.take();
        drop(turn);
        let ended = due && self.work.poll().is_ready();
        if self.timer.deadline() != deadline {
            self.timer.as_mut().reset(deadline);
        }
        let late = self.timer.as_mut().poll(&mut Context::from_waker(waker));

        let mut turn = relay.0.locked();
        if turn.due {
            cx.waker().wake_by_ref();
        }
        // Its own task must learn of the end, to clear it out of the pool.
        turn.due |= ended;
        turn.request =
            Some(earlier.filter(|earlier| earlier.will_wake(cx.waker())).unwrap_or_else(|| cx.waker().clone()));
        late
    }

    /// Hands the connection back to its own task.
    pub fn release(&self) {
        let mut turn = self.work.relay.0.locked();
        (turn.lent, turn.request) = (false, None);
        turn.own_task.iter().filter(|_| turn.due).for_each(Waker::wake_by_ref);
    }

    /// Does something that wakes the connection to no purpose. Its socket is watched by this thread, so no news from
    /// there can come meanwhile.
    pub fn unheard<T>(&self, action: impl FnOnce() -> T) -> T {
        let mut turn = self.work.relay.0.locked();
        let before = (turn.due, replace(&mut turn.lent, true));
        drop(turn);
        let result = action();
        let turn = &mut *self.work.relay.0.locked();
        (turn.due, turn.lent) = before;
        result
    }
}

impl Work {
    fn poll(&self) -> Poll<()> {
        let mut connection = self.connection.locked();
        let cx = &mut Context::from_waker(&self.waker);
        if connection.as_mut().is_some_and(|connection| connection.as_mut().poll(cx).is_pending()) {
            return Poll::Pending;
        }
        *connection = None;
        Poll::Ready(())
    }
}

impl Wake for Relay {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        let mut turn = self.0.locked();
        turn.due = true;
        if turn.lent { &turn.request } else { &turn.own_task }.iter().for_each(Waker::wake_by_ref);
    }
}
