//! A catalog that has passed its checks.

use std::sync::Arc;

use metrics::Gauge;

use super::usage::Charge;
use super::{Download, Refusal};
use crate::list::ExchangeList;
use crate::list::catalog::{CatalogError, Limits, decode};
use crate::master::fleet::{CatalogLimits, CatalogSize};
use crate::wire::extension::Revision;

pub(crate) struct Catalog {
    pub(crate) revision: Revision,
    pub(crate) list: Arc<ExchangeList>,
    _charge: Charge,
    /// Of all catalogs.
    count: Gauge,
}

impl Catalog {
    pub(super) fn new(
        Download { revision, text, mut charge }: Download,
        limits: &CatalogLimits,
        count: Gauge,
    ) -> Result<Self, Refusal> {
        let (list, bytes) = decode(&text, limits.each)?;
        charge.resize(measure(&list, bytes, limits.each)?, limits.total)?;
        count.increment(1);
        Ok(Self { revision, list: Arc::new(list), _charge: charge, count })
    }
}

impl PartialEq for Catalog {
    fn eq(&self, other: &Self) -> bool {
        self.revision == other.revision
    }
}

impl Drop for Catalog {
    fn drop(&mut self) {
        self.count.decrement(1);
    }
}

/// Each named state is a series with its entry's labels, so it counts as an entry.
fn measure(list: &ExchangeList, bytes: usize, limits: Limits) -> Result<CatalogSize, CatalogError> {
    let mut size = CatalogSize { bytes, ..CatalogSize::default() };
    for entry in list.entries() {
        let (labels, states) = (entry.labels.pairs(), entry.states.len());
        size.entries += 1 + states;
        size.labels += (1 + states) * labels.len();
        size.bytes += states * labels.map(|(name, value)| name.len() + value.len()).sum::<usize>();
        if size.entries > limits.entries {
            return Err(CatalogError::TooLarge(limits.entries, "entries"));
        }
        if size.bytes > limits.bytes {
            return Err(CatalogError::TooLarge(limits.bytes, "bytes"));
        }
    }
    Ok(size)
}
