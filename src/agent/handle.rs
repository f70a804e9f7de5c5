//! Reaching a running agent from outside its task.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot, watch};

use super::change::{Change, Verdict, code_of};
use super::responder::Device;
use super::server::Order;
use super::table::Table;
use super::telemetry::Telemetry;
use super::writer::Step;
use super::{Error, Rules};
use crate::list::{ExchangeList, Misfit};
use crate::wire::{Code, Index, Value};

pub(super) struct Shared {
    pub(super) table: Mutex<Table>,
    pub(super) rules: Arc<Rules>,
    pub(super) telemetry: Telemetry,
    pub(super) changes: watch::Sender<()>,
}

impl Shared {
    /// Changes the table, and tells whoever watches it.
    pub(super) fn update<T>(&self, change: impl FnOnce(&mut Table) -> T) -> T {
        let outcome = change(&mut self.table.lock());
        self.changes.send_replace(());
        outcome
    }
}

/// Reads and sets an [`Agent`](super::Agent)'s values. Clones refer to the same agent.
#[derive(Clone)]
pub struct Handle {
    pub(super) shared: Arc<Shared>,
    pub(super) orders: mpsc::Sender<Order>,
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
        let table = self.shared.table.lock();
        table.value(table.list().position_of_name(name)?, Instant::now()).map(Value::into_owned)
    }

    fn put(&self, name: &str, value: Option<Value<'_>>) -> Result<(), SetError> {
        self.shared.update(|table| {
            let list = Arc::clone(table.list());
            let entry = list.by_name(name).ok_or_else(|| SetError::NoSuchEntry(name.to_owned()))?;
            let value = value.map(|value| entry.convert(&value)).transpose();
            let value = value.map_err(|misfit| SetError::Misfit(name.to_owned(), misfit))?;
            let now = Instant::now();
            table.sample(entry, value, now, now);
            Ok(())
        })
    }

    /// Has the agent serve `list` from now on.
    pub(crate) async fn reload(&self, list: ExchangeList) -> Result<(), Error> {
        self.order(|done| Order::Reload(list, done)).await.unwrap_or(Ok(()))
    }

    pub(crate) fn list(&self) -> Arc<ExchangeList> {
        self.inspect(|table| Arc::clone(table.list()))
    }

    /// Requests wait meanwhile.
    pub(crate) fn inspect<T>(&self, look: impl FnOnce(&Table) -> T) -> T {
        look(&self.shared.table.lock())
    }

    /// Wakes when a value or the list may have changed.
    pub(crate) fn changes(&self) -> watch::Receiver<()> {
        self.shared.changes.subscribe()
    }

    /// Queues a write under the same rules as one in a datagram from `sender`.
    pub(crate) async fn begin_write(
        &self,
        sender: IpAddr,
        index: Index,
        text: &[u8],
    ) -> PendingWrite {
        let step = Change::check(&self.list(), self.shared.rules.write_rights(sender), index, text);
        let (done, verdict) = oneshot::channel();
        let _ = self.orders.send(Order::Step(step.into(), done)).await;
        PendingWrite { shared: Arc::clone(&self.shared), sender, verdict }
    }

    /// Queues one step behind the writes to its entry. `None` if the agent has stopped.
    pub(super) async fn submit(&self, step: Step) -> Option<Verdict> {
        self.order(|done| Order::Step(step, done)).await
    }

    async fn order<T>(&self, order: impl FnOnce(oneshot::Sender<T>) -> Order) -> Option<T> {
        let (done, outcome) = oneshot::channel();
        self.orders.send(order(done)).await.ok()?;
        outcome.await.ok()
    }
}

pub(crate) struct PendingWrite {
    shared: Arc<Shared>,
    sender: IpAddr,
    verdict: oneshot::Receiver<Verdict>,
}

impl PendingWrite {
    pub(crate) async fn code(self) -> Code {
        let Ok(verdict) = self.verdict.await else { return Code::REFUSED };
        self.shared.telemetry.written(self.sender, &verdict);
        code_of(&verdict)
    }
}
