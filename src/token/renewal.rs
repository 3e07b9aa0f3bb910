//! One renewal, and the rules that keep a single-use token from being lost or used twice:
//!
//! - Only the holder of the record's lease calls the token server, after reading the record under that lease.
//! - A mark is stored before a refresh token is presented. That proves the store writable, and tells whoever
//!   comes after a crash that the token may be spent.
//! - A rotated refresh token is stored before the access token that came with it is used.
//! - Nothing is ever deleted, and a record that cannot be read is never written.

use std::cmp::Ordering;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::record::{Doubt, Record, Stored};
use super::renewer::Renewer;
use super::store::{Leased, StoreError};
use super::{Failure, Grant, Plan, Storage, Trouble};
use crate::clock::Moment;
use crate::telemetry::Cause;

/// How long another process's renewal is waited for.
const MAX_LEASE_WAIT: Duration = Duration::from_secs(60);
/// How long a call that spends nothing may go on once the renewer is told to stop.
const STOP_GRACE: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, PartialEq)]
enum Call {
    Login,
    Refresh,
}

impl Renewer {
    pub(super) async fn renew(&mut self) -> Result<(), Failure> {
        let Some(storage) = self.plan.storage.clone() else { return self.obtain(None).await };
        let claimed = self.claim(&storage).await;
        self.report_store(claimed.as_ref().err());
        match claimed {
            Ok(None) => Ok(()),
            Ok(Some(mut lease)) => {
                let result = self.obtain(Some(&mut lease)).await;
                lease.release().await;
                result
            }
            Err(error) => {
                // A login spends nothing, so it can do without the store. One whose rate the whole fleet shares
                // waits until it must.
                let traits = self.plan.login.traits();
                if traits.attended || traits.rate.is_some() && self.keeper.has_token() || self.is_stopping() {
                    return Err(error.into());
                }
                self.call(Call::Login, None).await
            }
        }
    }

    /// Adopts what other processes have stored, and stores what they lack.
    pub(super) async fn sync(&mut self) {
        let Some(storage) = self.plan.storage.clone() else { return };
        let synced = async {
            self.compare(storage.store.read(&self.plan.id).await?);
            if self.unsaved
                && let Some(lease) = storage.store.lease(&self.plan.id).await?
            {
                self.settle(&storage, lease).await?.release().await;
            }
            Ok(())
        };
        let result: Result<(), StoreError> = synced.await;
        self.report_store(result.as_ref().err());
    }

    /// Takes the lease, or returns `None` once there is a good token without a call.
    async fn claim(&mut self, storage: &Storage) -> Result<Option<Leased>, StoreError> {
        let (give_up, known) = (Instant::now() + MAX_LEASE_WAIT, (self.record.generation, self.withheld));
        let done = |this: &Self| (this.record.generation, this.withheld) != known && this.is_satisfied();
        loop {
            // Read first: a valid token is of use even from a store that cannot be written.
            self.compare(storage.store.read(&self.plan.id).await?);
            if !done(self)
                && let Some(lease) = storage.store.lease(&self.plan.id).await?
            {
                let lease = self.settle(storage, lease).await?;
                let contested = self.plan.login.traits().attended
                    && self.mark_seen.is_some_and(|since| since.elapsed() < storage.patience);
                if !done(self) && !contested {
                    return Ok(Some(lease));
                }
                lease.release().await;
            }
            if done(self) || self.is_stopping() {
                return Ok(None);
            }
            if Instant::now() > give_up {
                return Err(StoreError::Unavailable(
                    "another process has been renewing this token for a minute".into(),
                ));
            }
            sleep(Duration::from_millis(fastrand::u64(50..150))).await;
        }
    }

    /// Under a new lease, brings the record and the store into agreement.
    async fn settle(&mut self, storage: &Storage, mut lease: Leased) -> Result<Leased, StoreError> {
        let settled = async {
            self.compare(storage.store.read(&self.plan.id).await?);
            if self.unsaved { self.save(&mut lease).await } else { Ok(()) }
        };
        match settled.await {
            Ok(()) => Ok(lease),
            Err(error) => {
                lease.release().await;
                Err(error)
            }
        }
    }

    fn compare(&mut self, stored: Option<Record>) {
        let mut stored = stored.unwrap_or_default();
        let unknown: Vec<i64> = self.record.calls.iter().filter(|call| !stored.calls.contains(call)).copied().collect();
        stored.calls.extend(unknown);
        self.record.calls.clone_from(&stored.calls);
        if !self.shares_tokens() {
            return;
        }
        let (own_mark, before) = (Some(Doubt::Presented(self.id)), (self.record.generation, self.record.doubt));
        match stored.generation.cmp(&self.record.generation) {
            Ordering::Greater => {
                (self.record, self.unsaved) = (stored, false);
                self.publish(false);
            }
            // A write that reported failure may have been applied all the same.
            Ordering::Equal if stored.doubt == own_mark || self.withheld => self.unsaved = true,
            Ordering::Equal => self.record.doubt = stored.doubt,
            Ordering::Less if self.unsaved => {}
            Ordering::Less => {
                // The store lost the record. Another process may hold a newer one, and gets time to restore it.
                self.unsaved = true;
                self.record.doubt = self.record.refresh.as_ref().map(|_| Doubt::Presented(!self.id));
            }
        }
        let marked = matches!(self.record.doubt, Some(Doubt::Presented(_))) && self.record.doubt != own_mark;
        let since = self.mark_seen.filter(|_| before == (self.record.generation, self.record.doubt));
        self.mark_seen = marked.then(|| since.unwrap_or_else(Instant::now));
    }

    async fn save(&mut self, lease: &mut Leased) -> Result<(), StoreError> {
        self.unsaved = true;
        if self.shares_tokens() {
            lease.write(&self.record).await?;
        } else {
            lease.write(&Record { calls: self.record.calls.clone(), ..Record::default() }).await?;
        }
        self.unsaved = false;
        if self.withheld {
            self.publish(false);
        }
        Ok(())
    }

    /// Refreshes or logs in, and tries the other if that is of any use.
    async fn obtain(&mut self, mut lease: Option<&mut Leased>) -> Result<(), Failure> {
        let Some(refresh) = &self.record.refresh else { return self.call(Call::Login, lease).await };
        if self.plan.login.traits().attended {
            return self.call(Call::Refresh, lease).await;
        }
        if refresh.expired(Moment::now()) || self.record.doubt == Some(Doubt::Refused) {
            return self.call(Call::Login, lease).await;
        }
        let (first, second) = match self.record.doubt {
            Some(_) => (Call::Login, Call::Refresh),
            None => (Call::Refresh, Call::Login),
        };
        let Err(failure) = self.call(first, lease.as_deref_mut()).await else { return Ok(()) };
        let pressed = self.failures > 0 || !self.keeper.has_token();
        let worth_trying = match failure.cause {
            Cause::Refused => true,
            Cause::Server | Cause::BadReply | Cause::Store => second == Call::Login && pressed,
            _ => false,
        };
        if !worth_trying || failure.retry_after.is_some() || self.is_stopping() {
            return Err(failure);
        }
        self.keeper.counters.failed(failure.cause);
        tracing::info!(
            credential = self.plan.name,
            error = self.scrub(&failure.detail),
            "trying the other way to renew"
        );
        self.call(second, lease).await
    }

    async fn call(&mut self, call: Call, mut lease: Option<&mut Leased>) -> Result<(), Failure> {
        let (plan, traits, doubt) = (self.plan.clone(), self.plan.login.traits(), self.record.doubt);
        if let Some(Err(wait)) = traits.rate.map(|rate| self.record.admit(rate)) {
            return Err(Failure {
                retry_after: Some(wait),
                ..Failure::new(Cause::Throttled, "`login_rate` has been reached")
            });
        }
        let presented = self.record.refresh.clone().filter(|_| call == Call::Refresh);
        if let Some(lease) = lease.as_deref_mut().filter(|_| presented.is_some() || traits.rate.is_some()) {
            self.record.doubt = presented.as_ref().map_or(doubt, |_| Some(Doubt::Presented(self.id)));
            let marked = self.save(lease).await;
            self.record.doubt = doubt;
            self.report_store(marked.as_ref().err());
            if presented.is_some() {
                marked?;
            }
        }

        let began = Moment::now();
        let result = match &presented {
            Some(refresh) => plan.login.refresh(&refresh.values).await,
            None => self.log_in(&plan).await,
        };
        let outcome = match result {
            Ok(grant) => {
                self.record.accept(grant, began);
                self.keeper.counters.renewed();
                let lifetime_s = self.record.tokens.first().and_then(Stored::lifetime).map(|life| life.as_secs());
                tracing::info!(credential = plan.name, lifetime_s, refreshed = presented.is_some(), "got a token");
                Ok(())
            }
            Err(mut failure) => {
                let Some(presented) = &presented else { return Err(failure) };
                self.note_failed_refresh(presented, &mut failure, began);
                Err(failure)
            }
        };

        let rotated = self.record.refresh.as_ref().map(|new| &new.values) != presented.as_ref().map(|old| &old.values);
        self.unsaved = plan.storage.is_some();
        if let Some(lease) = lease {
            let saved = self.save(lease).await;
            self.report_store(saved.as_ref().err());
            if let (Err(error), true) = (saved, rotated && traits.attended) {
                self.withheld = true;
                return Err(error.into());
            }
        }
        outcome.inspect(|()| self.publish(call == Call::Login))
    }

    async fn log_in(&self, plan: &Plan) -> Result<Grant, Failure> {
        let mut progress = self.keeper.progress.subscribe();
        let stopped = async {
            drop(progress.wait_for(|progress| progress.stopping).await);
            sleep(STOP_GRACE).await;
        };
        tokio::select! {
            result = plan.login.log_in() => result,
            () = stopped => Err(Failure::new(Cause::Timeout, "stopped before the token server answered")),
        }
    }

    fn note_failed_refresh(&mut self, presented: &Stored, failure: &mut Failure, began: Moment) {
        if let Some(values) = failure.salvaged.take() {
            return self.record.rotate(Some(Stored::without_expiry(values)), began);
        }
        if failure.cause == Cause::Refused {
            if self.record.doubt.is_none() && presented.expires.is_some() && !presented.expired(Moment::now()) {
                self.keeper.counters.suspicious();
                let message =
                    "suspicious: a refresh token was refused before its expiry, so someone else may have used it";
                tracing::warn!(credential = self.plan.name, "{message}");
            }
            self.record.doubt = Some(Doubt::Refused);
        } else if failure.maybe_spent || matches!(self.record.doubt, Some(Doubt::Presented(_))) {
            self.record.doubt = Some(Doubt::Unanswered);
        }
    }

    /// Shows the store's trouble in the status, and logs it when it changes.
    fn report_store(&mut self, error: Option<&StoreError>) {
        let error = error.map(ToString::to_string);
        self.mark_seen = self.mark_seen.filter(|_| error.is_none());
        self.keeper.progress.send_if_modified(|progress| {
            if progress.store_error.as_ref().map(|known| &known.message) != error.as_ref() {
                error.iter().for_each(|error| {
                    tracing::error!(credential = self.plan.name, error, "the token store cannot be used")
                });
                progress.store_error =
                    error.map(|message| Trouble { time: crate::clock::wall(), cause: Cause::Store, message });
            }
            false
        });
    }
}

impl Plan {
    /// Stores what a person's sign-in was granted. Running proxies pick it up.
    pub async fn store_grant(&self, grant: Grant, began: Moment) -> Result<(), String> {
        let store = &self.storage.as_ref().ok_or("there is nowhere to store the token; set `state.dir`")?.store;
        let give_up = Instant::now() + MAX_LEASE_WAIT;
        while Instant::now() < give_up {
            if let Some(mut lease) = store.lease(&self.id).await.map_err(|error| error.to_string())? {
                let written = async {
                    let mut record: Record = store.read(&self.id).await?.unwrap_or_default();
                    record.accept(grant, began);
                    lease.write(&record).await
                };
                let written = written.await.map_err(|error| error.to_string());
                lease.release().await;
                return written;
            }
            sleep(Duration::from_millis(100)).await;
        }
        Err("another process has been renewing this token for a minute".into())
    }
}
