//! Servers on loopback that stand in for upstreams, and a client to call them. The demo uses these too.
//!
//! The vendors check credentials with code of their own, never with credlane's.

mod b2binpay;
mod client;
mod convert;
mod convertapi;
mod enconvert;
mod jwt;
mod message;
mod oauth;
mod tls;
mod upstream;
mod vendor;

use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

pub use b2binpay::B2BinPay;
pub use client::Call;
pub use convert::Convert;
pub use convertapi::{ConvertApi, Scheme};
pub use enconvert::Enconvert;
pub use jwt::Jwt;
pub use message::{Piece, Pieces, Reply, Request, Response};
pub use oauth::{ClientAuth, OAuth};
pub use tls::Ca;
use tokio::runtime::{Builder, Runtime};
pub use upstream::{Gate, Transport, Upstream};
pub use vendor::{StandIn, Tokens, Vendor, basic, hmac_sha256, unix_now};

/// How long anything may take before it counts as never: long enough for a machine under load.
pub const PATIENCE: Duration = Duration::from_secs(30);

/// Where the servers and clients of the whole process run.
pub fn runtime() -> &'static Runtime {
    static RUNTIME: LazyLock<Runtime> =
        LazyLock::new(|| Builder::new_multi_thread().worker_threads(2).enable_all().build().expect("a runtime"));
    &RUNTIME
}

fn lock<T>(shared: &Mutex<T>) -> MutexGuard<'_, T> {
    shared.lock().unwrap_or_else(PoisonError::into_inner)
}
