//! Brings persisted values back, through their sinks.

use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;

use super::Handle;
use super::change::Change;
use super::effects::Effects;
use super::server::FirstAttempt;
use super::writer::Step;
use crate::list::ExchangeList;

/// At boot, a sink's device may not be there yet.
const RETRY: Duration = Duration::from_secs(5);

/// Starts to restore each persisted entry of `list` that has no value in effect yet. Until
/// its sink has taken the value, such an entry has none. An entry that was written before a reload
/// made it persist is stored instead. Dropping the tasks ends the attempts.
pub(super) fn start(
    list: &Arc<ExchangeList>,
    effects: &Effects,
    handle: &Handle,
    first: &FirstAttempt,
) -> JoinSet<()> {
    let mut tasks = JoinSet::new();
    let Some(store) = &effects.store else { return tasks };
    for (position, entry) in list.positions().filter(|(_, entry)| entry.persist) {
        let written = effects.shared.table.lock().last_written(entry);
        let value = match (written, store.get(entry)) {
            (Some(written), Some(Ok(stored))) if written == stored => continue,
            (Some(written), _) => written,
            (None, Some(Ok(stored))) => {
                effects.shared.update(|table| table.withhold(entry));
                stored
            }
            (None, Some(Err(misfit))) => {
                tracing::warn!("`{}` is not restored: {misfit}", entry.name());
                continue;
            }
            (None, None) => continue,
        };
        let change = Change { list: Arc::clone(list), position, value };
        tasks.spawn(insist(change, handle.clone(), first.clone()));
    }
    tasks
}

async fn insist(change: Change, handle: Handle, first: FirstAttempt) {
    let attempt = || handle.submit(Step::Restore(change.clone()));
    let Some(Err(refusal)) = attempt().await else { return };
    drop(first);
    tracing::warn!("cannot restore a value yet, and will keep trying: {refusal}");
    loop {
        tokio::time::sleep(RETRY).await;
        if let Some(Ok(())) = attempt().await {
            return tracing::info!("`{}` has a value again", change.entry().name());
        }
    }
}
