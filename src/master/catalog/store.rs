//! The catalogs in use. Devices that show one revision share one copy.

use std::collections::HashMap;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Weak};
use std::time::Instant;

use ::metrics::{Counter, Gauge};

use crate::client::{DeviceCatalog, Download, Progress};
use crate::list::ExchangeList;
use crate::list::catalog::CatalogError;
use crate::master::fleet::CatalogLimits;
use crate::process::metrics;
use crate::process::throttle::LogThrottle;
use crate::text::Printable;
use crate::wire::extension::{CatalogPage, Query, Revision};

pub(crate) struct Catalogs {
    pub(crate) limits: CatalogLimits,
    kept: HashMap<Revision, Weak<Catalog>>,
    /// The size of all catalogs and fetches together.
    total: Arc<AtomicUsize>,
    count: Gauge,
    fetches: Counter,
    refusals: Counter,
    log: LogThrottle,
}

pub(crate) struct Catalog {
    pub(crate) revision: Revision,
    pub(crate) list: Arc<ExchangeList>,
    _charge: Charge,
    count: Gauge,
}

/// A download of one device's catalog, in progress.
pub(crate) struct Fetch {
    download: Download,
    charge: Charge,
}

pub(crate) enum Fetched {
    Part,
    OtherRevision,
    Whole(Arc<Catalog>),
}

/// Why the master refuses a device's catalog.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Refusal {
    #[error("the catalog is over the limit of {0} bytes, which `max-bytes` in [catalogs] sets")]
    TooLarge(usize),
    #[error(transparent)]
    Unusable(CatalogError),
    #[error("all catalogs together would be over `max-total-bytes` in [catalogs]")]
    NoRoom,
    #[error("the catalog changes faster than the master fetches it")]
    Unsettled,
}

/// Bytes counted against the size limit for all catalogs. Released on drop.
struct Charge {
    total: Arc<AtomicUsize>,
    size: usize,
}

impl Catalogs {
    pub(crate) fn new(limits: CatalogLimits) -> Self {
        Self {
            limits,
            kept: HashMap::new(),
            total: Arc::default(),
            count: metrics::gauge("marathontp_master_catalogs", "Different catalogs in use"),
            fetches: metrics::counter(
                "marathontp_master_catalog_fetches_total",
                "Fetches of a catalog that were begun",
            ),
            refusals: metrics::counter(
                "marathontp_master_catalog_refusals_total",
                "Fetches that ended with the catalog refused",
            ),
            log: LogThrottle::default(),
        }
    }

    pub(crate) fn get(&self, revision: Revision) -> Option<Arc<Catalog>> {
        self.kept.get(&revision)?.upgrade()
    }

    pub(crate) fn begin_fetch(&self) -> Fetch {
        self.fetches.increment(1);
        Fetch { download: Download::new(self.limits.each), charge: self.empty_charge() }
    }

    /// Adds the answer to the fetch's [query](Fetch::query).
    pub(crate) fn add_page(
        &mut self,
        fetch: &mut Fetch,
        page: &CatalogPage<'_>,
    ) -> Result<Fetched, Refusal> {
        // A fetch from another device may have completed this revision in the meantime.
        if let Some(catalog) = self.get(page.revision) {
            return Ok(Fetched::Whole(catalog));
        }
        Ok(match fetch.download.take(page)? {
            Progress::OtherRevision => Fetched::OtherRevision,
            Progress::Incomplete => {
                fetch.charge.resize(fetch.download.bytes_held(), self.limits.total)?;
                Fetched::Part
            }
            Progress::Complete(catalog) => {
                fetch.charge.resize(catalog.size, self.limits.total)?;
                let charge = std::mem::replace(&mut fetch.charge, self.empty_charge());
                Fetched::Whole(self.keep(*catalog, charge))
            }
        })
    }

    pub(crate) fn report_refusal(&mut self, now: Instant, device: &str, refusal: &Refusal) {
        self.refusals.increment(1);
        if let Some(skipped) = self.log.admit(now) {
            tracing::warn!("{} has no values: {refusal}{skipped}", Printable(device));
        }
    }

    pub(crate) fn prune(&mut self) {
        self.kept.retain(|_, catalog| catalog.strong_count() > 0);
    }

    fn keep(
        &mut self,
        DeviceCatalog { revision, list, .. }: DeviceCatalog,
        charge: Charge,
    ) -> Arc<Catalog> {
        self.count.increment(1);
        let (list, count) = (Arc::new(list), self.count.clone());
        let catalog = Arc::new(Catalog { revision, list, _charge: charge, count });
        self.kept.insert(revision, Arc::downgrade(&catalog));
        catalog
    }

    fn empty_charge(&self) -> Charge {
        Charge { total: Arc::clone(&self.total), size: 0 }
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

impl Fetch {
    pub(crate) fn query(&self) -> Query {
        self.download.query()
    }
}

impl From<CatalogError> for Refusal {
    fn from(error: CatalogError) -> Self {
        match error {
            CatalogError::TooLarge(limit) => Self::TooLarge(limit),
            _ => Self::Unusable(error),
        }
    }
}

impl Charge {
    /// Sets this charge to `size`, unless the total would exceed `limit`. Check and update need not
    /// be one atomic step, because only the poller's thread increases the total.
    fn resize(&mut self, size: usize, limit: usize) -> Result<(), Refusal> {
        if (self.total.load(Ordering::Relaxed) - self.size).saturating_add(size) > limit {
            return Err(Refusal::NoRoom);
        }
        self.total.fetch_sub(std::mem::replace(&mut self.size, size), Ordering::Relaxed);
        self.total.fetch_add(size, Ordering::Relaxed);
        Ok(())
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.total.fetch_sub(self.size, Ordering::Relaxed);
    }
}
