//! One access at a time to each resource.

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::sync::{Mutex, OwnedMutexGuard};

use crate::list::Resource;

/// So a source never sees its sink's file half written, a script that takes a lock never meets
/// itself, and a file that is stuck takes one thread, across reloads too.
#[derive(Default)]
pub(super) struct Locks(parking_lot::Mutex<HashMap<Resource, Weak<Mutex<()>>>>);

impl Locks {
    pub(super) async fn lock(
        &self,
        resource: Resource,
        timeout: Duration,
    ) -> io::Result<OwnedMutexGuard<()>> {
        let locked = tokio::time::timeout(timeout, self.get(resource).lock_owned()).await;
        locked.map_err(|_| io::Error::other("an earlier access is still blocked"))
    }

    fn get(&self, resource: Resource) -> Arc<Mutex<()>> {
        let mut locks = self.0.lock();
        locks.get(&resource).and_then(Weak::upgrade).unwrap_or_else(|| {
            locks.retain(|_, lock| lock.strong_count() > 0);
            let lock = Arc::default();
            locks.insert(resource, Arc::downgrade(&lock));
            lock
        })
    }
}
