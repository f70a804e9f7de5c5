//! The catalogs in use, those that were refused, and how often each device may be asked for one.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use ::metrics::{Counter, Gauge};

use super::fetched::Catalog;
use super::usage::Usage;
use super::{Basis, Download, Refusal};
use crate::master::fleet::{CatalogLimits, CatalogSize, Device};
use crate::process::metrics;
use crate::process::throttle::{Bucket, LogThrottle};
use crate::text::Printable;
use crate::wire::extension::{CatalogPage, Revision};

/// A device's catalog may be fetched this often in a row, and then once in so many of its intervals.
const FETCHES_IN_A_BURST: u32 = 8;
const INTERVALS_PER_FETCH: u32 = 2;
/// Past this many, a refusal holds only for the device that showed the catalog.
const MOST_REFUSED: usize = 1 << 16;

pub(crate) struct Store {
    limits: CatalogLimits,
    usage: Usage,
    kept: HashMap<Revision, Weak<Catalog>>,
    /// Only those whose hash was right, or one device could have another's catalog refused.
    refused: HashMap<Revision, Refused>,
    /// The devices that were asked for a catalog lately, by name.
    asked: HashMap<Arc<str>, Asked>,
    count: Gauge,
    fetches: Counter,
    refusals: Counter,
    log: LogThrottle,
}

#[derive(Clone)]
struct Refused {
    revision: Revision,
    reason: Arc<str>,
    until: Instant,
    /// The room that it lacked, if that was the reason.
    needed: Option<CatalogSize>,
}

#[derive(Default)]
struct Asked {
    budget: Bucket,
    refused: Option<Refused>,
}

impl Store {
    pub(crate) fn new(limits: CatalogLimits) -> Self {
        Self {
            limits,
            usage: Usage::default(),
            kept: HashMap::new(),
            refused: HashMap::new(),
            asked: HashMap::new(),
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

    /// Under other limits, what was refused gets another chance.
    pub(crate) fn set_limits(&mut self, limits: CatalogLimits) {
        if std::mem::replace(&mut self.limits, limits) != limits {
            self.refused.clear();
            self.asked.clear();
        }
    }

    /// What to go by for a `device` that shows `revision`. `None` if it takes a fetch to know.
    pub(crate) fn look_up(
        &self,
        now: Instant,
        device: &Device,
        revision: Revision,
    ) -> Option<Basis> {
        if let Some(catalog) = self.kept.get(&revision).and_then(Weak::upgrade) {
            return Some(Basis::Catalog(catalog));
        }
        let own = self.asked.get(&device.name).and_then(|asked| asked.refused.as_ref());
        let mut refusals = self.refused.get(&revision).into_iter().chain(own);
        let refused = refusals.find(|each| each.revision == revision && self.holds(now, each))?;
        Some(Basis::NoCatalog(Arc::clone(&refused.reason)))
    }

    /// Whether no device needs to be asked for `revision`.
    pub(crate) fn is_settled(&self, now: Instant, revision: Revision) -> bool {
        self.kept.get(&revision).is_some_and(|catalog| catalog.strong_count() > 0)
            || self.refused.get(&revision).is_some_and(|refused| self.holds(now, refused))
    }

    fn holds(&self, now: Instant, refused: &Refused) -> bool {
        now < refused.until
            && refused.needed.is_none_or(|needed| !self.usage.has_room(needed, self.limits.total))
    }

    /// Whether the poll that was due at `due` may fetch.
    pub(crate) fn may_fetch(&self, due: Instant, device: &Device) -> bool {
        let depth = fetch_cost(device) * (FETCHES_IN_A_BURST - 1) + Duration::from_nanos(1);
        self.asked.get(&device.name).is_none_or(|asked| asked.budget.has_room(due, depth))
    }

    pub(crate) fn begin(&mut self, due: Instant, device: &Device, revision: Revision) -> Download {
        self.fetches.increment(1);
        self.asked_mut(device).budget.take(due, fetch_cost(device));
        Download { revision, text: Vec::new(), charge: self.usage.empty_charge() }
    }

    /// Gives what to go by, or else the download back for its next page.
    pub(crate) fn add_page(
        &mut self,
        now: Instant,
        device: &Device,
        mut download: Download,
        page: &CatalogPage<'_>,
    ) -> Result<Basis, Download> {
        let revision = download.revision;
        if let Some(basis) = self.look_up(now, device, revision) {
            return Ok(basis);
        }
        let refused = match download.add(page, &self.limits) {
            Ok(false) => return Err(download),
            Ok(true) => match Catalog::new(download, &self.limits, self.count.clone()) {
                Ok(catalog) => {
                    let catalog = Arc::new(catalog);
                    self.kept.insert(revision, Arc::downgrade(&catalog));
                    return Ok(Basis::Catalog(catalog));
                }
                Err(refusal) => {
                    let refused = self.refuse(now, device, revision, &refusal);
                    if self.refused.len() < MOST_REFUSED {
                        self.refused.insert(revision, refused.clone());
                    }
                    refused
                }
            },
            Err(refusal) => self.refuse(now, device, revision, &refusal),
        };
        Ok(Basis::NoCatalog(refused.reason))
    }

    pub(crate) fn log(&mut self, now: Instant, device: &Device, refusal: &Refusal) {
        if let Some(skipped) = self.log.admit(now) {
            tracing::warn!("{} has no values: {refusal}{skipped}", Printable(&device.name));
        }
    }

    /// Forgets what has run out, and the devices for which `is_in_fleet` is false.
    pub(crate) fn prune(&mut self, now: Instant, is_in_fleet: impl Fn(&str) -> bool) {
        self.kept.retain(|_, catalog| catalog.strong_count() > 0);
        self.refused.retain(|_, refused| now < refused.until);
        self.asked.retain(|name, Asked { budget, refused }| {
            let last_use = budget.full_at().max(refused.as_ref().map(|refused| refused.until));
            last_use > Some(now) && is_in_fleet(name)
        });
    }

    fn refuse(
        &mut self,
        now: Instant,
        device: &Device,
        revision: Revision,
        refusal: &Refusal,
    ) -> Refused {
        self.refusals.increment(1);
        self.log(now, device, refusal);
        let refused = Refused {
            revision,
            reason: refusal.to_string().into(),
            until: now + refusal.lasts(),
            needed: refusal.needed(),
        };
        self.asked_mut(device).refused.insert(refused).clone()
    }

    fn asked_mut(&mut self, device: &Device) -> &mut Asked {
        self.asked.entry(Arc::clone(&device.name)).or_default()
    }
}

fn fetch_cost(device: &Device) -> Duration {
    device.profile.interval * INTERVALS_PER_FETCH
}
