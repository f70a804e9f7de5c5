//! Counts what all catalogs take together, for as long as anything holds them.

use std::sync::Arc;

use parking_lot::Mutex;

use super::Refusal;
use crate::master::fleet::CatalogSize;

#[derive(Clone, Default)]
pub(super) struct Usage(Arc<Mutex<CatalogSize>>);

/// A share of the usage, given back when it is dropped.
pub(super) struct Charge {
    usage: Usage,
    size: CatalogSize,
}

impl Usage {
    pub(super) fn empty_charge(&self) -> Charge {
        Charge { usage: self.clone(), size: CatalogSize::default() }
    }

    pub(super) fn has_room(&self, size: CatalogSize, limit: CatalogSize) -> bool {
        check_room(*self.0.lock(), size, limit).is_ok()
    }
}

impl Charge {
    pub(super) fn resize(&mut self, size: CatalogSize, limit: CatalogSize) -> Result<(), Refusal> {
        let mut used = self.usage.0.lock();
        let others = *used - self.size;
        check_room(others, size, limit)?;
        (*used, self.size) = (others + size, size);
        Ok(())
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        let mut used = self.usage.0.lock();
        *used = *used - self.size;
    }
}

fn check_room(used: CatalogSize, needed: CatalogSize, limit: CatalogSize) -> Result<(), Refusal> {
    let (total, no_room) = (used + needed, |limit| Err(Refusal::NoRoom { limit, needed }));
    if total.entries > limit.entries && needed.entries > 0 {
        return no_room("entries");
    }
    if total.labels > limit.labels && needed.labels > 0 {
        return no_room("labels");
    }
    if total.bytes > limit.bytes {
        return no_room("bytes");
    }
    Ok(())
}
