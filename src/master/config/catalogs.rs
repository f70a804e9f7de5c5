//! The `[catalogs]` table.

use serde::de::{Error, IgnoredAny};
use serde::{Deserialize, Deserializer};

use crate::master::fleet::CatalogLimits;

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case", expecting = "a [catalogs] table")]
pub(super) struct CatalogsTable {
    max_bytes: Option<usize>,
    max_total_bytes: Option<usize>,
    #[serde(default, rename = "max-entries", deserialize_with = "refuse_removed")]
    #[serde(alias = "max-labels", alias = "max-total-entries", alias = "max-total-labels")]
    _removed: (),
}

impl CatalogsTable {
    pub(super) fn limits(&self) -> CatalogLimits {
        let CatalogLimits { each, total } = CatalogLimits::default();
        CatalogLimits {
            each: self.max_bytes.unwrap_or(each),
            total: self.max_total_bytes.unwrap_or(total),
        }
    }
}

fn refuse_removed<'de, D: Deserializer<'de>>(deserializer: D) -> Result<(), D::Error> {
    IgnoredAny::deserialize(deserializer)?;
    Err(D::Error::custom(
        "catalogs are limited by size alone: delete this key, and set `max-bytes` and \
         `max-total-bytes`, where an entry counts 200 bytes more than its text",
    ))
}
