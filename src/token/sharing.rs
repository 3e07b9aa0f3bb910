//! Keeps a renewer's record in agreement with the store, and so with other processes.

use std::cmp::Ordering;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::record::{Doubt, Record, Setback};
use super::renewer::Renewer;
use super::store::{Leased, StoreError};
use super::{Failure, Grant, Plan, Storage, Trouble};
use crate::clock::Moment;
use crate::telemetry::Cause;

/// How long another process's renewal is waited for.
const MAX_LEASE_WAIT: Duration = Duration::from_secs(60);
const WAITED_TOO_LONG: &str = "another process has been renewing this token for a minute";

impl Renewer {
    /// Adopts what other processes have stored, and stores what they lack.
    pub(super) async fn sync(&mut self) {
        let Some(storage) = self.plan.storage.clone() else { return };
        let troubled = self.keeper.progress.borrow().store_error.is_some();
        let synced = async {
            self.compare(storage.store.read(&self.plan.id).await?);
            // Taking the lease also starts the wait for a mark's writer, and shows whether the store has recovered.
            if (self.unsaved || troubled || self.is_contested(&storage) && self.mark_seen.is_none())
                && let Some(lease) = storage.store.lease(&self.plan.id).await?
            {
                self.settle(&storage, lease).await?.release().await;
            }
            Ok(())
        };
        let result: Result<(), StoreError> = synced.await;
        self.report_store(result.as_ref().err());
        if troubled && result.is_ok() {
            self.retry_soon_after(Cause::Store);
        }
    }

    /// Takes the lease, or returns `None` once there is a good token without a call.
    pub(super) async fn claim(&mut self, storage: &Storage) -> Result<Option<Leased>, StoreError> {
        let (give_up, known) = (Instant::now() + MAX_LEASE_WAIT, (self.record.generation, self.withheld));
        let done = |this: &Self| (this.record.generation, this.withheld) != known && this.is_satisfied();
        loop {
            // Read first: a valid token is of use even from a store that cannot be written.
            self.compare(storage.store.read(&self.plan.id).await?);
            // The lease is left free for the writer of a mark, who may be trying to store its result.
            let standing_back = self.is_contested(storage) && self.mark_seen.is_some() && !self.unsaved;
            if !done(self)
                && !standing_back
                && let Some(lease) = storage.store.lease(&self.plan.id).await?
            {
                let lease = self.settle(storage, lease).await?;
                if !done(self) && !self.is_contested(storage) && !self.is_stopping() {
                    return Ok(Some(lease));
                }
                lease.release().await;
            }
            if done(self) || self.is_stopping() {
                return Ok(None);
            }
            if Instant::now() > give_up {
                return Err(StoreError(WAITED_TOO_LONG.into()));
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
            Ok(()) => {
                self.mark_seen = self.has_foreign_mark().then(|| self.mark_seen.unwrap_or_else(Instant::now));
                Ok(lease)
            }
            Err(error) => {
                lease.release().await;
                Err(error)
            }
        }
    }

    fn compare(&mut self, stored: Option<Record>) {
        let mut stored = stored.unwrap_or_else(|| Record { doubt: self.record.doubt, ..Record::default() });
        let unknown: Vec<i64> = self.record.calls.iter().filter(|call| !stored.calls.contains(call)).copied().collect();
        stored.calls.extend(unknown);
        self.record.calls.clone_from(&stored.calls);
        if !self.shares_tokens() {
            return;
        }
        let (own_mark, before) = (Some(Doubt::Presented(self.mark)), (self.record.generation, self.record.doubt));
        match stored.generation.cmp(&self.record.generation) {
            Ordering::Greater => {
                (self.record, self.unsaved) = (stored, false);
                self.publish(false);
            }
            // A write that reported failure may have been applied all the same.
            Ordering::Equal if stored.doubt == own_mark || self.withheld => self.unsaved = true,
            Ordering::Equal => (self.record.doubt, self.record.setback) = (stored.doubt, stored.setback),
            Ordering::Less if self.unsaved => {}
            Ordering::Less => {
                // The store lost the record. Another process may hold a newer one, and gets time to restore it.
                self.unsaved = true;
                self.record.doubt = self.record.refresh.as_ref().map(|_| Doubt::Presented(!self.mark));
            }
        }
        self.mark_seen = self.mark_seen.filter(|_| before == (self.record.generation, self.record.doubt));
    }

    /// Whether another process may yet store the successor of a refresh token that only a person could replace.
    fn is_contested(&self, storage: &Storage) -> bool {
        let waited = self.mark_seen.map_or(Duration::ZERO, |since| since.elapsed());
        self.has_foreign_mark() && waited < storage.patience && self.plan.login.traits().attended
    }

    fn has_foreign_mark(&self) -> bool {
        matches!(self.record.doubt, Some(Doubt::Presented(mark)) if mark != self.mark)
    }

    pub(super) async fn save(&mut self, lease: &mut Leased) -> Result<(), StoreError> {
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

    /// Tells the other processes of the failure that has just been concluded.
    pub(super) async fn share_setback(&mut self, lease: &mut Leased) {
        let progress = self.keeper.progress();
        let (Some(error), Some(retry), true) = (progress.error, progress.gate, self.shares_tokens()) else { return };
        self.heeded = error.time.as_millisecond();
        self.record.setback = Some(Setback::new(error, retry.wall, &self.plan.settings));
        let saved = self.save(lease).await;
        self.report_store(saved.as_ref().err());
    }

    /// Another process's failure, to be taken as our own. Each counts once, so no clock can make it last.
    pub(super) fn heed_setback(&mut self) -> Option<Failure> {
        let setback = self.record.setback.as_ref().filter(|setback| setback.time > self.heeded)?;
        self.heeded = setback.time;
        setback.failure_for(&self.plan.settings)
    }

    /// Shows the store's trouble in the status, and logs it when it changes.
    pub(super) fn report_store(&mut self, error: Option<&StoreError>) {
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
        Err(WAITED_TOO_LONG.into())
    }
}
