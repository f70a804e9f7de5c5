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
}

impl Charge {
    pub(super) fn resize(&mut self, size: CatalogSize, limit: CatalogSize) -> Result<(), Refusal> {
        let mut used = self.usage.0.lock();
        let total = *used - self.size + size;
        if total.entries > limit.entries && size.entries > 0 {
            return Err(Refusal::NoRoom("entries"));
        }
        if total.labels > limit.labels && size.labels > 0 {
            return Err(Refusal::NoRoom("labels"));
        }
        if total.bytes > limit.bytes {
            return Err(Refusal::NoRoom("bytes"));
        }
        (*used, self.size) = (total, size);
        Ok(())
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        let mut used = self.usage.0.lock();
        *used = *used - self.size;
    }
}
