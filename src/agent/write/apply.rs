//! Applies a checked write: the embedding program's say, the sink, the disk, then the table.

use std::io;
use std::sync::Arc;
use std::time::Instant;

use tokio::task::spawn_blocking;

use super::error::{Cause, WriteResult};
use super::store::{Record, Store};
use super::{CheckedWrite, sink};
use crate::agent::Error;
use crate::agent::io::Io;
use crate::agent::state::SharedTable;
use crate::list::{Binding, Entry, ExchangeList};
use crate::wire::{Index, Value};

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

    pub(crate) fn apply_at_once(&self, write: &CheckedWrite) -> WriteResult {
        write.check_current(&self.table.list())?;
        self.commit(write);
        Ok(())
    }

    /// A value is stored only once its sink has taken it, so a crash leaves no refused one on disk.
    pub(crate) async fn apply(&self, write: &CheckedWrite) -> WriteResult {
        write.check_current(&self.table.list())?;
        self.consult(write).await?;
        if write.binding().sink.is_some() {
            // A full disk must not move a relay.
            self.persist(write, Store::rehearse).await?;
            self.deliver(write).await?;
        }
        if let Err(error) = self.persist(write, Store::replace).await {
            self.take_back(write).await;
            return Err(error);
        }
        self.forget_stored(write).await;
        self.commit(write);
        Ok(())
    }

    /// As [`apply`](Self::apply), for a value from the disk. A later write is stored in its place.
    pub(crate) async fn restore(&self, write: &CheckedWrite) -> WriteResult {
        write.check_current(&self.table.list())?;
        let written = self.table.lock().last_written(write.entry());
        if let Some(value) = written {
            return self.persist(&CheckedWrite { value, ..write.clone() }, Store::replace).await;
        }
        self.consult(write).await?;
        self.deliver(write).await?;
        self.commit(write);
        Ok(())
    }

    fn commit(&self, write: &CheckedWrite) {
        self.table.update(|table| table.write(write.entry(), write.value.clone(), Instant::now()));
    }

    fn mark_unknown(&self, entry: &Entry) {
        self.table.update(|table| table.mark_unknown(entry, Instant::now()));
    }

    /// The store, if it has a value from when the entry was persisted.
    fn outdated_store(&self, write: &CheckedWrite) -> Option<&Arc<Store>> {
        let has_value =
            |store: &&Arc<Store>| matches!(store.get(write.entry(), write.binding()), Some(Ok(_)));
        self.store.as_ref().filter(|_| !write.binding().persist).filter(has_value)
    }

    /// Otherwise the older value would come back if the entry were persisted again.
    async fn forget_stored(&self, write: &CheckedWrite) {
        let Some(store) = self.outdated_store(write).cloned() else { return };
        let index = write.entry().index();
        if let Ok(Err(error)) = spawn_blocking(move || store.remove(index)).await {
            tracing::warn!("an old value of `{}` stays stored: {error}", write.entry().name());
        }
    }

    async fn consult(&self, write: &CheckedWrite) -> WriteResult {
        let Some(hook) = self.hook.clone() else { return Ok(()) };
        let asked = write.clone();
        let answer = spawn_blocking(move || hook(asked.entry(), &asked.value)).await;
        answer
            .unwrap_or_else(|panic| Err(panic.to_string()))
            .map_err(|reason| write.refuse(Cause::Vetoed(reason)))
    }

    /// Gives the sink the value from before `refused`. Failing that, the entry's state is unknown.
    async fn take_back(&self, refused: &CheckedWrite) {
        let entry = refused.entry();
        let written = self.table.lock().last_written(entry);
        let Some(value) = written.or_else(|| refused.binding().initial.clone()) else { return };
        if let Err(stuck) = self.deliver(&CheckedWrite { value, ..refused.clone() }).await {
            tracing::error!("a sink keeps a refused value until the next write: {stuck}");
            self.mark_unknown(entry);
        }
    }

    async fn persist(
        &self,
        write: &CheckedWrite,
        action: fn(&Store, Index, Record) -> io::Result<()>,
    ) -> WriteResult {
        let entry = write.entry();
        let Some(store) = self.store.clone().filter(|_| write.binding().persist) else {
            return Ok(());
        };
        let (index, record) = (entry.index(), Record::new(entry, write.binding(), &write.value));
        let stored = spawn_blocking(move || action(&store, index, record)).await;
        stored
            .unwrap_or_else(|panic| Err(panic.into()))
            .map_err(|error| write.refuse(Cause::Store(error.to_string())))
    }

    async fn deliver(&self, write: &CheckedWrite) -> WriteResult {
        let Some(sink) = &write.binding().sink else { return Ok(()) };
        let delivered = sink::deliver(&self.io, sink, &write.value).await;
        if delivered.as_ref().is_err_and(sink::was_cut_short) {
            self.mark_unknown(write.entry());
        }
        delivered.map_err(|error| write.refuse(Cause::Sink(format!("{}: {error}", sink.resource))))
    }
}
