//! A vendor's server side on a port, and what the vendors have in common.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard};

use aws_lc_rs::hmac;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use jiff::{SignedDuration, Timestamp};

use super::{Reply, Request, Transport, Upstream, lock};

pub trait Vendor: Send + 'static {
    fn answer(&mut self, request: &Request) -> Reply;
}

/// An upstream that a vendor answers for.
pub struct StandIn<V> {
    upstream: Upstream,
    vendor: Arc<Mutex<V>>,
}

impl<V: Vendor> StandIn<V> {
    pub fn start(vendor: V) -> Self {
        Self::over(Transport::Http1, vendor)
    }

    pub fn over(transport: Transport, vendor: V) -> Self {
        let vendor = Arc::new(Mutex::new(vendor));
        let answering = vendor.clone();
        Self { upstream: Upstream::over(transport, move |request| lock(&answering).answer(request)), vendor }
    }

    /// The vendor's books, to read or change. No request is answered while they are held.
    pub fn state(&self) -> MutexGuard<'_, V> {
        lock(&self.vendor)
    }

    /// Puts `around` in front of the vendor for one path, to delay, spoil or replace its answers.
    /// It takes the place of any earlier one.
    pub fn intercept(&self, path: &'static str, around: impl Fn(&dyn Fn() -> Reply) -> Reply + Send + Sync + 'static) {
        let vendor = self.vendor.clone();
        self.upstream.answer(move |request| {
            let answer = || lock(&vendor).answer(request);
            if request.path() == path { around(&answer) } else { answer() }
        });
    }

    /// Ends an `intercept`.
    pub fn restore(&self) {
        self.intercept("", |answer| answer());
    }
}

impl<V> std::ops::Deref for StandIn<V> {
    type Target = Upstream;

    fn deref(&self) -> &Upstream {
        &self.upstream
    }
}

impl<V> From<StandIn<V>> for Upstream {
    fn from(stand_in: StandIn<V>) -> Self {
        stand_in.upstream
    }
}

/// The tokens that a vendor has issued and not revoked, with their expiries.
#[derive(Default)]
pub struct Tokens(HashMap<String, Timestamp>);

impl Tokens {
    pub fn issue(&mut self, prefix: &str, seconds: i64) -> (String, Timestamp) {
        let token = format!("{prefix}{:016x}", fastrand::u64(..));
        let expiry = Timestamp::now() + SignedDuration::from_secs(seconds);
        self.0.insert(token.clone(), expiry);
        (token, expiry)
    }

    pub fn accepts(&self, token: &str) -> bool {
        self.0.get(token).is_some_and(|expiry| Timestamp::now() < *expiry)
    }

    /// Whether the token was good until now.
    pub fn revoke(&mut self, token: &str) -> bool {
        self.0.remove(token).is_some_and(|expiry| Timestamp::now() < expiry)
    }

    pub fn revoke_all(&mut self) {
        self.0.clear();
    }

    pub fn live(&self) -> Vec<String> {
        self.0.keys().filter(|token| self.accepts(token)).cloned().collect()
    }
}

/// The value of an `Authorization: Basic` header.
pub fn basic(user: &str, password: &str) -> String {
    format!("Basic {}", STANDARD.encode(format!("{user}:{password}")))
}

pub fn hmac_sha256(key: impl AsRef<[u8]>, message: impl AsRef<[u8]>) -> Vec<u8> {
    hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, key.as_ref()), message.as_ref()).as_ref().to_vec()
}

pub fn unix_now() -> i64 {
    Timestamp::now().as_second()
}
