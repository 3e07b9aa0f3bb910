//! Reloads when the config, a file that it names or a slow source changes.

use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender, sync_channel};
use std::time::Duration;

use super::Control;
use crate::routes::{Loader, Table};

/// Files are loaded once two looks this far apart agree, so that a key id and its secret, written one after the
/// other, or the two halves of one file, are read together.
const POLL: Duration = Duration::from_millis(400);
const MAX_LOADS: usize = 3;

/// Dropping it ends its thread.
pub struct Watcher(SyncSender<()>);

impl Watcher {
    pub fn start(loader: Loader, control: Arc<Control>) -> Result<Self, String> {
        let (sender, receiver) = sync_channel(1);
        let thread = std::thread::Builder::new().name("watcher".into());
        thread
            .spawn(move || watch(loader, &control, &receiver))
            .map_err(|error| format!("cannot start a thread: {error}"))?;
        Ok(Self(sender))
    }

    pub fn reload(&self) {
        // If one is already waiting, that one has yet to read the files, and so serves for this too.
        let _ = self.0.try_send(());
    }
}

/// Loads again if a file changed meanwhile, since the table might then mix two generations.
pub fn load_settled(loader: &mut Loader, running: Option<&Table>) -> Result<Table, String> {
    for _ in 0..MAX_LOADS {
        let loaded = loader.load(running);
        if loader.files.fingerprint_now() == loader.files.fingerprint() {
            return loaded.map_err(|invalid| invalid.to_string());
        }
    }
    Err("error: the config's files keep changing while they are read".into())
}

fn watch(mut loader: Loader, control: &Control, asked: &Receiver<()>) {
    let (mut loaded, mut source_changes) = (loader.files.fingerprint(), loader.remote.changes());
    let mut seen = loaded;
    loop {
        let forced = match asked.recv_timeout(POLL) {
            Ok(()) => true,
            Err(RecvTimeoutError::Timeout) => false,
            Err(RecvTimeoutError::Disconnected) => return,
        };
        loader.remote.refresh_due();
        let before = std::mem::replace(&mut seen, loader.files.fingerprint_now());
        if forced || seen == before && (seen != loaded || source_changes != loader.remote.changes()) {
            source_changes = loader.remote.changes();
            reload(&mut loader, control);
            loaded = loader.files.fingerprint();
            seen = loaded;
        }
    }
}

fn reload(loader: &mut Loader, control: &Control) {
    let running = control.front.table.load_full();
    let result = load_settled(loader, Some(&running))
        .map(Arc::new)
        .and_then(|table| control.apply(table.clone()).map(|()| table));
    let reloads = &mut control.state().reloads;
    reloads.last_at = Some(crate::clock::wall());
    match result {
        Ok(table) => {
            loader.remote.keep_wanted();
            tracing::info!(routes = table.routes.len(), "reloaded");
            (reloads.applied, reloads.error) = (reloads.applied + 1, None);
            reloads.needs_restart = table.settings.needs_restart.iter().map(|name| name.to_string()).collect();
            if !reloads.needs_restart.is_empty() {
                tracing::warn!(
                    settings = reloads.needs_restart.join(", "),
                    "these settings changed, and need a restart to apply"
                );
            }
        }
        Err(error) => {
            if reloads.error.as_ref() != Some(&error) {
                tracing::error!(error, "the config was not reloaded; the last good one stays in use");
            }
            (reloads.failed, reloads.error) = (reloads.failed + 1, Some(error));
        }
    }
}
