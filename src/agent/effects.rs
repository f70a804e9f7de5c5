//! Applies a checked write: the embedding program's say, the disk, the sink, then the table.

use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use tokio::task::spawn_blocking;

use super::blocking::FileThreads;
use super::change::{Cause, Change, Refusal, Verdict};
use super::handle::Shared;
use super::store::{Record, Store};
use super::{Error, sink};
use crate::list::{Entry, ExchangeList};
use crate::wire::Value;

pub(super) type WriteHook = Arc<dyn Fn(&Entry, &Value<'_>) -> Result<(), String> + Send + Sync>;

/// Everything outside the table that a write can touch.
pub(super) struct Effects {
    pub(super) shared: Arc<Shared>,
    pub(super) store: Option<Arc<Mutex<Store>>>,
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

    /// The disk goes before the sink, so that a full disk never moves a relay.
    pub(super) async fn apply(&self, change: &Change) -> Verdict {
        self.consult(change).await?;
        let previous =
            self.persist(change, Some(Record::new(change.entry(), &change.value))).await?;
        if let Err(refusal) = self.deliver(change).await {
            if let Err(stuck) = self.persist(change, previous).await {
                tracing::error!("a refused value stays on disk until the next write: {stuck}");
            }
            return Err(refusal);
        }
        self.commit(change)
    }

    /// As [`apply`](Self::apply), for a value from the disk, unless a write has come since.
    pub(super) async fn restore(&self, change: &Change) -> Verdict {
        if self.shared.table.lock().is_in_effect(change.entry()) {
            return Ok(());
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

    /// Returns the record that was there before.
    async fn persist(
        &self,
        change: &Change,
        record: Option<Record>,
    ) -> Result<Option<Record>, Refusal> {
        let Some(store) = self.store.clone().filter(|_| change.entry().persist) else {
            return Ok(None);
        };
        let index = change.entry().index();
        let stored = spawn_blocking(move || store.lock().replace(index, record)).await;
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
