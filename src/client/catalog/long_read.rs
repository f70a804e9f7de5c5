//! Collects values from long reads, all under one revision. It does no I/O.

use std::collections::{BTreeMap, BTreeSet};

use super::download::DeviceCatalog;
use super::failure::CatalogFailure;
use crate::wire::extension::{LongRead, Query};
use crate::wire::{Index, Reading, Value};

pub(super) struct Collection<'a> {
    catalog: &'a DeviceCatalog,
    unread: BTreeSet<Index>,
    pub(super) readings: BTreeMap<Index, Reading<'static>>,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Taken {
    Values,
    /// The answer is of no use, and neither is the catalog.
    OtherRevision,
}

impl<'a> Collection<'a> {
    /// `indices` are of the catalog's entries.
    pub(super) fn new(catalog: &'a DeviceCatalog, indices: BTreeSet<Index>) -> Self {
        Self { catalog, unread: indices, readings: BTreeMap::new() }
    }

    /// `None` once all are read.
    pub(super) fn query(&self) -> Option<Query> {
        Some(Query::LongRead { first: *self.unread.first()?, last: *self.unread.last()? })
    }

    /// Takes the answer to [`query`](Self::query).
    pub(super) fn take(&mut self, answer: LongRead<'_>) -> Result<Taken, CatalogFailure> {
        if answer.revision != self.catalog.revision {
            return Ok(Taken::OtherRevision);
        }
        let entries = self.catalog.list.entries();
        let entries = &entries[entries.partition_point(|entry| entry.index() < answer.first)..];
        let asked = entries.partition_point(|entry| Some(&entry.index()) <= self.unread.last());
        if !(1..=asked).contains(&answer.fields().count()) {
            return Err(CatalogFailure::Faulty(
                "a long read has no value, or more than were asked for",
            ));
        }
        for (entry, field) in entries.iter().zip(answer.fields()) {
            if self.unread.remove(&entry.index()) {
                let reading = LongRead::reading(field, entry.ty()).map(Value::into_owned);
                self.readings.insert(entry.index(), reading);
            }
        }
        Ok(Taken::Values)
    }
}
