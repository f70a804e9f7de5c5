//! The table, for several tasks and threads.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};
use tokio::sync::watch;

use super::{Device, Table};
use crate::list::ExchangeList;
use crate::process::clock::time_in_suspend;

/// Clones refer to the same table.
#[derive(Clone)]
pub(crate) struct SharedTable {
    /// With the time in suspend that its values have been aged by.
    table: Arc<Mutex<(Table, Duration)>>,
    changes: watch::Sender<()>,
}

impl SharedTable {
    pub(crate) fn new(table: Table) -> Self {
        Self {
            table: Arc::new(Mutex::new((table, time_in_suspend()))),
            changes: watch::Sender::new(()),
        }
    }

    /// For looking. Requests wait meanwhile.
    pub(crate) fn lock(&self) -> MappedMutexGuard<'_, Table> {
        MutexGuard::map(self.table.lock(), |(table, counted)| {
            // The table's times are `Instant`s, which stand still in suspend.
            let suspended = time_in_suspend();
            if suspended > *counted {
                table.backdate_all(suspended - std::mem::replace(counted, suspended));
            }
            table
        })
    }

    pub(crate) fn list(&self) -> Arc<ExchangeList> {
        Arc::clone(self.lock().list())
    }

    /// Changes the table, and tells whoever watches it.
    pub(crate) fn update<T>(&self, change: impl FnOnce(&mut Table) -> T) -> T {
        let outcome = change(&mut self.lock());
        self.changes.send_replace(());
        outcome
    }

    /// Wakes when a value or the list may have changed.
    pub(crate) fn changes(&self) -> watch::Receiver<()> {
        self.changes.subscribe()
    }
}
