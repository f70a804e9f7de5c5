//! The `[catalogs]` table.

use serde::Deserialize;

use crate::list::catalog::Limits;
use crate::master::fleet::{CatalogLimits, CatalogSize};

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case", expecting = "a [catalogs] table")]
pub(super) struct CatalogsTable {
    max_entries: Option<usize>,
    max_labels: Option<usize>,
    max_bytes: Option<usize>,
    max_total_entries: Option<usize>,
    max_total_labels: Option<usize>,
    max_total_bytes: Option<usize>,
}

impl CatalogsTable {
    pub(super) fn limits(&self) -> CatalogLimits {
        let CatalogLimits { each, total } = CatalogLimits::default();
        CatalogLimits {
            each: Limits {
                entries: self.max_entries.unwrap_or(each.entries),
                labels: self.max_labels.unwrap_or(each.labels),
                bytes: self.max_bytes.unwrap_or(each.bytes),
            },
            total: CatalogSize {
                entries: self.max_total_entries.unwrap_or(total.entries),
                labels: self.max_total_labels.unwrap_or(total.labels),
                bytes: self.max_total_bytes.unwrap_or(total.bytes),
            },
        }
    }
}
