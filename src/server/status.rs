//! What the admin port is told about the running proxy.

use std::sync::atomic::Ordering::Relaxed;

use super::Control;
use crate::admin::{
    CredentialState, CredentialStatus, LastError, Observed, Readiness, RouteStatus, Snapshot, SourceError,
};
use crate::routes::Credential;

impl Observed for Control {
    /// A credential that a reload adds does not make a ready proxy unready.
    fn readiness(&self) -> Readiness {
        if self.stopping.load(Relaxed) {
            return Readiness::Draining;
        }
        if self.was_ready.load(Relaxed) || self.front.table.load().logins().all(|tokens| tokens.keeper.progress().tried)
        {
            self.was_ready.store(true, Relaxed);
            return Readiness::Ready;
        }
        Readiness::Starting
    }

    fn snapshot(&self) -> Snapshot {
        let table = self.front.table.load_full();
        let routes = table.routes.iter().map(|route| RouteStatus {
            name: route.name.clone(),
            url: self.url_of(route),
            upstream: route.upstream.base(),
            credential: route.credential.as_ref().map(|credential| credential.name.clone()),
            counters: route.counters.clone(),
        });
        let routes = routes.collect();
        Snapshot {
            started: self.started,
            connections: self.front.drain.open_connections(),
            routes,
            credentials: table.credentials().map(|credential| status_of(credential)).collect(),
            failing_sources: self
                .remote
                .failing()
                .into_iter()
                .map(|(source, message)| SourceError { source, message })
                .collect(),
            reloads: self.state().reloads.clone(),
        }
    }

    fn accepts_host(&self, host: &str) -> bool {
        self.front.table.load().hosts.accepts(host)
    }
}

fn status_of(credential: &Credential) -> CredentialStatus {
    let keeper = credential.tokens.as_ref().map(|tokens| &tokens.keeper);
    let progress = keeper.map(|keeper| keeper.progress()).unwrap_or_default();
    let (usable_until, trouble) =
        (keeper.and_then(|keeper| keeper.usable_until()), progress.error.or(progress.store_error));
    let state = match (usable_until, &trouble) {
        _ if keeper.is_none() => CredentialState::Ok,
        (Some(_), None) => CredentialState::Ok,
        (Some(_), Some(_)) => CredentialState::Failing,
        (None, _) if progress.tried => CredentialState::Down,
        (None, _) => CredentialState::Starting,
    };
    CredentialStatus {
        name: credential.name.clone(),
        kind: credential.kind.clone(),
        state,
        renewed_at: progress.renewed_at,
        expires_at: usable_until.flatten().map(|end| end.wall),
        renews_at: progress.renew_at.map(|due| due.wall),
        last_error: trouble.map(|trouble| LastError {
            time: trouble.time,
            cause: trouble.cause,
            message: trouble.message,
        }),
        totals: keeper.map(|keeper| keeper.counters.totals()),
    }
}
