//! Applies a checked write: the embedding program's say, the sink, the disk, then the table.

use std::io;
use std::sync::Arc;
use std::time::Instant;

use tokio::task::spawn_blocking;

use super::blocking::FileThreads;
use super::change::{Cause, Change, Verdict};
use super::handle::Shared;
use super::store::{Record, Store};
use super::{Error, sink};
use crate::list::{Entry, ExchangeList};
use crate::wire::{Index, Value};

pub(super) type WriteHook = Arc<dyn Fn(&Entry, &Value<'_>) -> Result<(), String> + Send + Sync>;

/// Everything outside the table that a write can touch.
pub(super) struct Effects {
    pub(super) shared: Arc<Shared>,
    pub(super) store: Option<Arc<Store>>,
    pub(super) hook: Option<WriteHook>,
    pub(super) threads: FileThreads,
}

impl Effects {
    pub(super) fn check_supports(&self, list: &ExchangeList) -> Result<(), Error> {
        match list.entries().iter().find(|entry| entry.persist && self.store.is_none()) {
            Some(entry) => Err(Error::NoStateDirectory(entry.name().to_owned())),
            None => Ok(()),
        }
    }

    /// Whether [`commit`](Self::commit) is all that a write to `entry` takes.
    pub(super) fn is_immediate(&self, entry: &Entry) -> bool {
        self.hook.is_none() && !entry.persist && entry.sink.is_none()
    }

    pub(super) fn commit(&self, change: &Change) -> Verdict {
        let value = Some(change.value.clone());
        let is_listed =
            self.shared.update(|table| table.write(change.entry(), value, Instant::now()));
        if is_listed { Ok(()) } else { Err(change.refuse(Cause::Reloaded)) }
    }

    /// A value is stored only once its sink has taken it, so a crash leaves no refused one on disk.
    pub(super) async fn apply(&self, change: &Change) -> Verdict {
        self.consult(change).await?;
        if change.entry().sink.is_none() {
            self.persist(change, Store::replace).await?;
            return self.commit(change);
        }
        // A full disk must not move a relay.
        self.persist(change, Store::rehearse).await?;
        self.deliver(change).await?;
        if let Err(refusal) = self.persist(change, Store::replace).await {
            self.take_back(change).await;
            return Err(refusal);
        }
        self.commit(change)
    }

    /// As [`apply`](Self::apply), for a value from the disk. A later write is stored in its place.
    pub(super) async fn restore(&self, change: &Change) -> Verdict {
        let written = self.shared.table.lock().last_written(change.entry());
        if let Some(value) = written {
            return self.persist(&Change { value, ..change.clone() }, Store::replace).await;
        }
        self.consult(change).await?;
        self.deliver(change).await?;
        self.commit(change)
    }

    async fn consult(&self, change: &Change) -> Verdict {
        let Some(hook) = self.hook.clone() else { return Ok(()) };
        let asked = change.clone();
        let answer = spawn_blocking(move || hook(asked.entry(), &asked.value)).await;
        answer
            .unwrap_or_else(|panic| Err(panic.to_string()))
            .map_err(|reason| change.refuse(Cause::Vetoed(reason)))
    }

    /// Gives the sink the value from before `refused`. Failing that, the entry's state is unknown.
    async fn take_back(&self, refused: &Change) {
        let entry = refused.entry();
        let written = self.shared.table.lock().last_written(entry);
        let Some(value) = written.or_else(|| entry.initial.clone()) else { return };
        if let Err(stuck) = self.deliver(&Change { value, ..refused.clone() }).await {
            tracing::error!("a sink keeps a refused value until the next write: {stuck}");
            self.shared.update(|table| table.withhold(entry));
        }
    }

    async fn persist(
        &self,
        change: &Change,
        action: fn(&Store, Index, Record) -> io::Result<()>,
    ) -> Verdict {
        let entry = change.entry();
        let Some(store) = self.store.clone().filter(|_| entry.persist) else { return Ok(()) };
        let (index, record) = (entry.index(), Record::new(entry, &change.value));
        let stored = spawn_blocking(move || action(&store, index, record)).await;
        stored
            .unwrap_or_else(|panic| Err(panic.into()))
            .map_err(|error| change.refuse(Cause::Store(error.to_string())))
    }

    async fn deliver(&self, change: &Change) -> Verdict {
        let entry = change.entry();
        let Some(sink) = &entry.sink else { return Ok(()) };
        let delivered = sink::deliver(&self.threads, entry.index(), sink, &change.value).await;
        delivered.map_err(|error| change.refuse(Cause::Sink(format!("{}: {error}", sink.endpoint))))
    }
}
