//! The client's calls for the mark, the catalog, long reads and guarded writes.

use std::collections::{BTreeMap, BTreeSet};

use super::download::{DeviceCatalog, Download};
use super::failure::CatalogFailure;
use super::long_read::{Collection, Taken};
use crate::client::device::mark_in;
use crate::client::{Client, Error, Payload, Request};
use crate::list::Entry;
use crate::list::catalog::{was_guard_ignored, write_guard};
use crate::wire::extension::Mark;
use crate::wire::{Code, Index, Reading, Value};

/// The transactions match an answer's command to its request's, so this is never seen.
const OTHER_COMMAND: CatalogFailure = CatalogFailure::Faulty("it answered another command");

impl Client {
    /// The device's catalog, if it has one.
    pub(crate) async fn catalog(&mut self) -> Result<Option<DeviceCatalog>, CatalogFailure> {
        self.ignored.remove(&Mark::INDEX);
        if self.has_mark().await? { self.fetch_catalog().await.map(Some) } else { Ok(None) }
    }

    pub(crate) async fn read_mark(&mut self) -> Result<Option<Mark>, Error> {
        Ok(self.read(&[Mark::INDEX]).await?.first().and_then(mark_in))
    }

    /// Only for a device that has just shown the mark.
    pub(crate) async fn fetch_catalog(&mut self) -> Result<DeviceCatalog, CatalogFailure> {
        let mut download = Download::default();
        loop {
            let fetched =
                self.ask(Request::extension(download.query()), |answer| match answer.body {
                    Payload::CatalogPage(page) => download.take(page),
                    _ => Err(OTHER_COMMAND),
                });
            if let Some(catalog) = fetched.await?? {
                return Ok(catalog);
            }
        }
    }

    /// A reading for each of `indices`, which are of the catalog's entries. `None` if the device
    /// has another catalog by now.
    pub(crate) async fn long_read(
        &mut self,
        catalog: &DeviceCatalog,
        indices: BTreeSet<Index>,
    ) -> Result<Option<BTreeMap<Index, Reading<'static>>>, CatalogFailure> {
        let mut collection = Collection::new(catalog, indices);
        while let Some(query) = collection.query() {
            let taken = self.ask(Request::extension(query), |answer| match answer.body {
                Payload::LongRead(values) => collection.take(values),
                _ => Err(OTHER_COMMAND),
            });
            if taken.await?? == Taken::OtherRevision {
                return Ok(None);
            }
        }
        Ok(Some(collection.readings))
    }

    /// As [`write`](Self::write), but a value is refused unless its index still stands for its
    /// entry. Only for a device that has shown the mark. `None` if it took a value and ignored its guard.
    pub(crate) async fn write_guarded(
        &mut self,
        values: &[(&Entry, Value<'_>)],
    ) -> Result<Option<Vec<Code>>, Error> {
        let pairs: Vec<_> = values
            .iter()
            .map(|(entry, value)| {
                let guard = (Mark::INDEX.into(), write_guard(entry, value).into());
                [guard, (entry.index().into(), value.borrowed())]
            })
            .collect();
        let codes = self.write_groups(&pairs).await?;
        let verdict =
            |pair: &[Code]| Some(pair[1]).filter(|&code| !was_guard_ignored(pair[0], code));
        Ok(codes.chunks_exact(2).map(verdict).collect())
    }
}
