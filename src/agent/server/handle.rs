//! Reaching a running agent from outside its task.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use tokio::sync::{mpsc, oneshot, watch};

use super::telemetry::Telemetry;
use crate::agent::answer::{RawWrite, Requester};
use crate::agent::state::{Device, SharedTable, Table};
use crate::agent::write::{Arrival, CheckedWrite, Step, Submission, WriteResult, code_of};
use crate::agent::{Error, Keys, Rules};
use crate::list::{Entry, ExchangeList, Misfit};
use crate::wire::{Code, Index, MAX_STRING, Value};

/// What a reload brings, and where its outcome goes.
pub(super) struct Reload {
    pub(super) list: ExchangeList,
    pub(super) keys: Keys,
    pub(super) done: oneshot::Sender<Result<(), Error>>,
}

/// Reads and sets an [`Agent`](super::Agent)'s values. Clones refer to the same agent.
#[derive(Clone)]
pub struct Handle {
    pub(super) table: SharedTable,
    pub(super) rules: Arc<Rules>,
    pub(super) telemetry: Arc<Telemetry>,
    pub(super) writes: mpsc::Sender<Submission>,
    pub(super) reloads: mpsc::Sender<Reload>,
}

/// Why a value was not set.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum SetError {
    /// The list has no entry of this name.
    #[error("the list has no entry `{0}`")]
    NoSuchEntry(String),
    /// The value does not fit the named entry.
    #[error("the value does not fit `{0}`: {1}")]
    Misfit(String, Misfit),
}

impl Handle {
    /// Sets the entry `name`, as a source would: whatever its `access`, `min` and `max`, and
    /// without its sink or the disk. A number is converted to the entry's type if it fits.
    pub fn set<'a>(&self, name: &str, value: impl Into<Value<'a>>) -> Result<(), SetError> {
        self.put(name, Some(value.into()))
    }

    /// Leaves the entry `name` without a value, as when its sensor has failed.
    pub fn clear(&self, name: &str) -> Result<(), SetError> {
        self.put(name, None)
    }

    /// The current value of the entry `name`, if there is one.
    pub fn get(&self, name: &str) -> Option<Value<'static>> {
        let table = self.table.lock();
        table.value(table.list().position_of_name(name)?, Instant::now()).map(Value::into_owned)
    }

    fn put(&self, name: &str, value: Option<Value<'_>>) -> Result<(), SetError> {
        self.table.update(|table| {
            let list = Arc::clone(table.list());
            let entry = list.by_name(name).ok_or_else(|| SetError::NoSuchEntry(name.to_owned()))?;
            let value = value.map(|value| entry.convert(&value)).transpose();
            let value = value.map_err(|misfit| SetError::Misfit(name.to_owned(), misfit))?;
            let now = Instant::now();
            table.sample(entry, value, now, now);
            Ok(())
        })
    }

    /// Has the agent serve `list` under `keys`, once the writes under way to changed entries have ended.
    pub(crate) async fn reload(&self, list: ExchangeList, keys: Keys) -> Result<(), Error> {
        let (done, outcome) = oneshot::channel();
        let _ = self.reloads.send(Reload { list, keys, done }).await;
        outcome.await.unwrap_or(Ok(()))
    }

    pub(crate) fn list(&self) -> Arc<ExchangeList> {
        self.table.list()
    }

    /// Requests wait meanwhile.
    pub(crate) fn inspect<T>(&self, look: impl FnOnce(&Table) -> T) -> T {
        look(&self.table.lock())
    }

    /// Wakes when a value or the list may have changed.
    pub(crate) fn changes(&self) -> watch::Receiver<()> {
        self.table.changes()
    }

    /// Queues a write from the master that the agent has dialled at `master`.
    pub(crate) async fn begin_write(
        &self,
        master: IpAddr,
        index: Index,
        text: &[u8],
    ) -> PendingWrite {
        let raw = RawWrite {
            rights: self.rules.write_rights(Requester::Link(master)),
            index: Ok(index),
            text: text.into(),
            guard: None,
        };
        let (list, telemetry) = (self.list(), Arc::clone(&self.telemetry));
        let entry = list.get(index).map_or_else(|| index.to_string(), Entry::id);
        let assignment = format!("`{entry}` = `{:.MAX_STRING$}`", String::from_utf8_lossy(text));
        let (sender, code) = oneshot::channel();
        // The agent's loop calls this, so the write is logged even if the link has ended by then.
        let done = Box::new(move |result: WriteResult| {
            telemetry.written_over_link(master, &assignment, &result);
            let _ = sender.send(code_of(&result));
        });
        let step = Step::new(CheckedWrite::new(&list, &raw), Arrival::now());
        let _ = self.writes.send(Submission(step, done)).await;
        PendingWrite(code)
    }
}

pub(crate) struct PendingWrite(oneshot::Receiver<Option<Code>>);

impl PendingWrite {
    /// `None` if the write may have acted: its sender must then get no answer.
    pub(crate) async fn code(self) -> Option<Code> {
        self.0.await.ok()?
    }
}
