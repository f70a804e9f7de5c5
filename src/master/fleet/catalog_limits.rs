//! How much of its devices' catalogs a master takes.

use std::ops::{Add, Sub};

use crate::list::{EntryLabels, catalog};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct CatalogLimits {
    pub(crate) each: catalog::Limits,
    /// Equal catalogs count once.
    pub(crate) total: CatalogSize,
}

impl Default for CatalogLimits {
    fn default() -> Self {
        Self {
            each: catalog::Limits {
                entries: 10_000,
                labels: EntryLabels::MAX_COUNT,
                bytes: 2 << 20,
            },
            total: CatalogSize { entries: 2_000_000, labels: 8_000_000, bytes: 512 << 20 },
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct CatalogSize {
    pub(crate) entries: usize,
    pub(crate) labels: usize,
    pub(crate) bytes: usize,
}

impl Add for CatalogSize {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            entries: self.entries + other.entries,
            labels: self.labels + other.labels,
            bytes: self.bytes + other.bytes,
        }
    }
}

impl Sub for CatalogSize {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self {
            entries: self.entries - other.entries,
            labels: self.labels - other.labels,
            bytes: self.bytes - other.bytes,
        }
    }
}
