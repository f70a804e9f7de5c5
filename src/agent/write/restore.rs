//! Brings persisted values back, through their sinks.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinSet;

use super::store::Stored;
use super::{CheckedWrite, Step, Submission, WriteApplier};
use crate::agent::state::FirstAttempt;
use crate::list::ExchangeList;

/// At boot, a sink's device may not be there yet.
const RETRY: Duration = Duration::from_secs(5);

/// Starts to restore each persisted entry of `list` that has no value in effect yet. Until
/// its sink has taken the value, such an entry has none. An entry that was written before a reload
/// made it persist is stored instead. Dropping the tasks ends the attempts.
pub(crate) fn start(
    list: &Arc<ExchangeList>,
    applier: &WriteApplier,
    scheduler: &mpsc::Sender<Submission>,
    first: &FirstAttempt,
) -> JoinSet<()> {
    let mut tasks = JoinSet::new();
    let Some(store) = &applier.store else { return tasks };
    let (migrating, list_now, attempt) = (Arc::clone(store), Arc::clone(list), first.clone());
    tasks.spawn_blocking(move || {
        if let Err(error) = migrating.migrate(&list_now) {
            tracing::warn!("the state file keeps its old format until the next write: {error}");
        }
        drop(attempt);
    });
    for (position, entry) in
        list.positions().filter(|&(position, _)| list.binding(position).persist)
    {
        let written = applier.table.lock().last_written(entry);
        let value = match (written, store.get(entry, list.binding(position))) {
            (Some(written), Stored::Value(stored)) if written == stored => continue,
            (Some(written), _) => written,
            (None, Stored::Nothing) => continue,
            (None, Stored::Value(stored)) => {
                applier.table.update(|table| table.withhold(entry));
                stored
            }
            (None, Stored::Unusable(reason)) => {
                applier.table.update(|table| table.withhold(entry));
                tracing::warn!("`{}` is not restored, and has no value: {reason}", entry.id());
                continue;
            }
        };
        let write = CheckedWrite { list: Arc::clone(list), position, value };
        tasks.spawn(insist(write, scheduler.clone(), first.clone()));
    }
    tasks
}

async fn insist(write: CheckedWrite, scheduler: mpsc::Sender<Submission>, first: FirstAttempt) {
    let attempt = async || {
        let (done, result) = oneshot::channel();
        let done = Box::new(|outcome| drop(done.send(outcome)));
        scheduler.send(Submission(Step::Restore(write.clone()), done)).await.ok()?;
        result.await.ok()
    };
    let Some(Err(error)) = attempt().await else { return };
    drop(first);
    tracing::warn!("cannot restore a value yet, and will keep trying: {error}");
    loop {
        tokio::time::sleep(RETRY).await;
        if let Some(Ok(())) = attempt().await {
            return tracing::info!("`{}` has a value again", write.entry().name());
        }
    }
}
