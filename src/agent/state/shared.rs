//! The table, for several tasks and threads.

use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};
use tokio::sync::watch;

use super::{Device, Table};
use crate::list::ExchangeList;

/// Clones refer to the same table.
#[derive(Clone)]
pub(crate) struct SharedTable {
    table: Arc<Mutex<Table>>,
    changes: watch::Sender<()>,
}

impl SharedTable {
    pub(crate) fn new(table: Table) -> Self {
        Self { table: Arc::new(Mutex::new(table)), changes: watch::Sender::new(()) }
    }

    /// For looking. Requests wait meanwhile.
    pub(crate) fn lock(&self) -> MutexGuard<'_, Table> {
        self.table.lock()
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
