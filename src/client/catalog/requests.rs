//! The client's calls for the mark, the catalog, long reads and guarded writes.

use std::collections::{BTreeMap, BTreeSet};

use super::download::{DeviceCatalog, Download, Progress};
use super::failure::{CatalogFailure, REVISIONS_TRIED};
use super::long_read::{long_query, long_readings};
use crate::client::device::mark_in;
use crate::client::{Client, Error, Payload, Request};
use crate::list::Entry;
use crate::list::catalog::{was_guard_ignored, write_guard};
use crate::wire::extension::Mark;
use crate::wire::{Code, Index, Reading, Value};

/// A tool holds one catalog, so it can take more than a master does.
const LARGEST_CATALOG: usize = 80 << 20;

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
        for _ in 0..REVISIONS_TRIED {
            let mut download = Download::new(LARGEST_CATALOG);
            loop {
                let progress =
                    self.ask(Request::extension(download.query()), |answer| match answer.body {
                        Payload::CatalogPage(page) => Ok(download.take(&page)?),
                        _ => Err(CatalogFailure::OtherCommand),
                    });
                match progress.await?? {
                    Progress::Incomplete => {}
                    Progress::OtherRevision => break,
                    Progress::Complete(catalog) => return Ok(*catalog),
                }
            }
        }
        Err(CatalogFailure::Unsettled)
    }

    /// A reading for each of `indices`, which are of the catalog's entries. `None` if the device
    /// has another catalog by now.
    pub(crate) async fn long_read(
        &mut self,
        catalog: &DeviceCatalog,
        indices: BTreeSet<Index>,
    ) -> Result<Option<BTreeMap<Index, Reading<'static>>>, CatalogFailure> {
        let DeviceCatalog { list, revision, .. } = catalog;
        let wanted: Vec<_> = indices.iter().filter_map(|&index| list.position(index)).collect();
        let mut readings = Vec::with_capacity(wanted.len());
        while let unread @ [_, ..] = &wanted[readings.len()..] {
            let request = Request::extension(long_query(list, unread));
            let is_current = self.ask(request, |answer| match answer.body {
                Payload::LongRead(read) if read.revision != *revision => Ok(false),
                Payload::LongRead(read) => {
                    let found = long_readings(list, unread, read)?;
                    readings.extend(found.map(|reading| reading.map(Value::into_owned)));
                    Ok(true)
                }
                _ => Err(CatalogFailure::OtherCommand),
            });
            if !is_current.await?? {
                return Ok(None);
            }
        }
        Ok(Some(wanted.iter().map(|&at| list.at(at).index()).zip(readings).collect()))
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
