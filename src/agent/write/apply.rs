//! Applies a checked write: the embedding program's say, the sink, the disk, then the table.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::task::spawn_blocking;

use super::error::{Cause, WriteError, WriteResult};
use super::sink::{self, Failure};
use super::store::{Record, Store};
use super::{Arrival, CheckedWrite};
use crate::agent::Error;
use crate::agent::io::Io;
use crate::agent::state::SharedTable;
use crate::list::{Binding, Entry, ExchangeList};
use crate::wire::Value;

pub(crate) type WriteHook = Arc<dyn Fn(&Entry, &Value<'_>) -> Result<(), String> + Send + Sync>;

/// Everything outside the table that a write can touch.
pub(crate) struct WriteApplier {
    pub(crate) table: SharedTable,
    pub(crate) store: Option<Arc<Store>>,
    pub(crate) hook: Option<WriteHook>,
    pub(crate) io: Io,
}

impl WriteApplier {
    pub(crate) fn check_supports(&self, list: &ExchangeList) -> Result<(), Error> {
        match list.with_bindings().find(|(_, binding)| binding.persist && self.store.is_none()) {
            Some((entry, _)) => Err(Error::NoStateDirectory(entry.name().to_owned())),
            None => Ok(()),
        }
    }

    /// Whether `write` can be [applied at once](Self::apply_at_once).
    pub(crate) fn is_immediate(&self, write: &CheckedWrite) -> bool {
        let Binding { persist, sink, .. } = write.binding();
        self.hook.is_none() && !persist && sink.is_none() && self.outdated_store(write).is_none()
    }

    pub(crate) fn apply_at_once(&self, write: &CheckedWrite, arrival: Arrival) -> WriteResult {
        write.check_current(&self.table.list())?;
        self.commit(write, arrival.age());
        Ok(())
    }

    /// A value is stored only once its sink has taken it, so a crash leaves no refused one on disk.
    pub(crate) async fn apply(&self, write: &CheckedWrite, arrival: Arrival) -> WriteResult {
        write.check_current(&self.table.list())?;
        // A full disk must not move a relay.
        self.persist(write, Store::rehearse).await.map_err(|cause| write.refuse(cause))?;
        if arrival.is_overdue() {
            return Err(write.refuse(Cause::Overdue));
        }
        self.consult(write).await?;
        self.deliver(write, Some(arrival)).await?;
        // From here on it has acted. If the disk fails, only a restart will lose it.
        let stored = self.persist(write, Store::replace).await;
        self.forget_stored(write).await;
        self.commit(write, arrival.age());
        stored.map_err(|cause| write.doubt(cause))
    }

    /// As [`apply`](Self::apply), for a value from the disk. A later write is stored in its place.
    pub(crate) async fn restore(&self, write: &CheckedWrite) -> WriteResult {
        write.check_current(&self.table.list())?;
        let written = self.table.lock().last_written(write.entry());
        if let Some(value) = written {
            let later = CheckedWrite { value, ..write.clone() };
            return self.persist(&later, Store::replace).await.map_err(|cause| write.refuse(cause));
        }
        self.consult(write).await?;
        self.deliver(write, None).await?;
        self.commit(write, Duration::ZERO);
        Ok(())
    }

    fn commit(&self, write: &CheckedWrite, age: Duration) {
        self.table.update(|table| {
            table.write(write.entry(), write.value.clone(), Instant::now());
            table.backdate(write.entry(), age);
        });
    }

    /// The store, if it has a value from when the entry was persisted.
    fn outdated_store(&self, write: &CheckedWrite) -> Option<&Arc<Store>> {
        self.store.as_ref().filter(|store| !write.binding().persist && store.has(write.entry()))
    }

    /// Otherwise the older value would come back if the entry were persisted again.
    async fn forget_stored(&self, write: &CheckedWrite) {
        let Some(store) = self.outdated_store(write).cloned() else { return };
        let entry = write.entry().clone();
        if let Ok(Err(error)) = spawn_blocking(move || store.remove(&entry)).await {
            tracing::warn!("an old value of `{}` stays stored: {error}", write.entry().name());
        }
    }

    async fn consult(&self, write: &CheckedWrite) -> WriteResult {
        let Some(hook) = self.hook.clone() else { return Ok(()) };
        let asked = write.clone();
        match spawn_blocking(move || hook(asked.entry(), &asked.value)).await {
            Ok(answer) => answer.map_err(|reason| write.refuse(Cause::Vetoed(reason))),
            Err(panic) => Err(self.lose_value(write, Cause::Vetoed(panic.to_string()))),
        }
    }

    async fn persist(
        &self,
        write: &CheckedWrite,
        action: fn(&Store, Record) -> io::Result<()>,
    ) -> Result<(), Cause> {
        let Some(store) = self.store.clone().filter(|_| write.binding().persist) else {
            return Ok(());
        };
        let record = Record::new(write.entry(), write.binding(), &write.value);
        let stored = spawn_blocking(move || action(&store, record)).await;
        stored
            .unwrap_or_else(|panic| Err(panic.into()))
            .map_err(|error| Cause::Store(error.to_string()))
    }

    async fn deliver(&self, write: &CheckedWrite, arrival: Option<Arrival>) -> WriteResult {
        let Some(sink) = &write.binding().sink else { return Ok(()) };
        let may_start = move || match arrival {
            Some(arrival) if arrival.is_overdue() => Err(io::Error::other(Cause::Overdue)),
            _ => Ok(()),
        };
        let cause = |error| Cause::Sink(format!("{}: {error}", sink.resource));
        let delivered = sink::deliver(&self.io, sink, &write.value, may_start).await;
        delivered.map_err(|failure| match failure {
            Failure::NotTaken(error) => write.refuse(cause(error)),
            Failure::NoVerdict(error) => self.lose_value(write, cause(error)),
        })
    }

    /// Nobody can say whether the device has the old value or the new one.
    fn lose_value(&self, write: &CheckedWrite, cause: Cause) -> WriteError {
        self.table.update(|table| table.mark_unknown(write.entry(), Instant::now()));
        write.doubt(cause)
    }
}
