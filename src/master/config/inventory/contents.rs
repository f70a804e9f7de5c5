//! The last good devices of an inventory, and what has changed since.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use xxhash_rust::xxh3::xxh3_128;

use super::cut::{self, Extent};
use super::definition::{Format, Inventory, Listed, Origin};
use super::files::{self, QUIET_TIME, Snapshot, Stamp};
use crate::input::{Document, FileError};
use crate::master::config::background::in_background;
use crate::master::config::builder::DeviceBuilder;
use crate::master::config::claims::Claims;
use crate::master::config::labels::SharedLabels;
use crate::master::config::warnings::Warnings;

#[derive(Clone)]
pub(in crate::master) struct Contents {
    pub(in crate::master::config) inventory: Arc<Inventory>,
    /// One for each file, or for a service's answer.
    parts: BTreeMap<PathBuf, Part>,
}

#[derive(Clone)]
struct Part {
    stamp: Option<Stamp>,
    digest: u128,
    extent: Extent,
    /// Empty if the inventory is not watched, since its devices then are with the fleet file's.
    listed: Arc<[Listed]>,
    /// A reload reads a service's answer again, under the new settings.
    answer: Option<Arc<Snapshot>>,
}

/// What a look at an inventory has shown about one of its parts.
pub(in crate::master) enum Finding {
    Read(Arc<Snapshot>),
    Gone(PathBuf),
    Failed(FileError),
}

impl From<Result<Snapshot, FileError>> for Finding {
    fn from(outcome: Result<Snapshot, FileError>) -> Self {
        outcome.map(Arc::new).map_or_else(Self::Failed, Self::Read)
    }
}

impl Contents {
    pub(in crate::master::config) fn new(inventory: Inventory) -> Self {
        Self { inventory: Arc::new(inventory), parts: BTreeMap::new() }
    }

    pub(in crate::master) fn name(&self) -> &str {
        &self.inventory.name
    }

    /// `None` if it is not watched.
    pub(in crate::master) fn every(&self) -> Option<Duration> {
        self.inventory.every
    }

    /// Of all shards, repeats included.
    pub(in crate::master) fn device_count(&self) -> usize {
        self.parts.values().map(|part| part.extent.devices).sum()
    }

    pub(in crate::master) fn awaits_first_answer(&self) -> bool {
        matches!(self.inventory.origin, Origin::Service(_)) && self.parts.is_empty()
    }

    pub(in crate::master::config) fn parts(
        &self,
    ) -> impl Iterator<Item = (&Path, &[Listed])> + Clone {
        self.parts.iter().map(|(path, part)| (path.as_path(), &*part.listed))
    }

    pub(in crate::master::config) fn has_origin_of(&self, other: &Self) -> bool {
        match (&self.inventory.origin, &other.inventory.origin) {
            (Origin::File(own), Origin::File(other))
            | (Origin::Pattern(own), Origin::Pattern(other)) => own == other,
            (Origin::Service(own), Origin::Service(other)) => own.url == other.url,
            _ => false,
        }
    }

    /// The path of a sheet that had devices in `earlier`, and has none now.
    pub(in crate::master::config) fn sheet_emptied_since(&self, earlier: &Self) -> Option<&Path> {
        let is_sheet = matches!(self.inventory.format, Format::Sheet(_));
        let is_emptied = is_sheet && self.device_count() == 0 && earlier.device_count() > 0;
        self.parts.keys().next().filter(|_| is_emptied).map(PathBuf::as_path)
    }

    /// What a load reads. It never asks a service.
    pub(in crate::master::config) fn snapshots(
        &self,
        earlier: Option<&Self>,
        waits_for_writers: bool,
        warnings: &mut Warnings,
    ) -> Result<Vec<Arc<Snapshot>>, FileError> {
        let paths = match &self.inventory.origin {
            Origin::File(path) => vec![path.clone()],
            Origin::Pattern(pattern) => {
                let paths = earlier.unwrap_or(self).paths_matching(pattern)?;
                if paths.is_empty() {
                    warnings.add_about(pattern, "no file matches yet");
                }
                paths
            }
            Origin::Service(_) => {
                let parts = earlier.iter().flat_map(|earlier| earlier.parts.values());
                return Ok(parts.filter_map(|part| part.answer.clone()).collect());
            }
        };
        let read = |path: &PathBuf| {
            self.every().map(|_| Stamp::of(path)).transpose()?;
            match waits_for_writers {
                true => files::read_at_rest(path, self.inventory.size_limit()),
                false => Document::read(path, self.inventory.size_limit()).map(Snapshot::from),
            }
        };
        paths.iter().map(|path| read(path).map(Arc::new)).collect()
    }

    /// Asks the service, or reads the files that may have changed.
    pub(in crate::master) async fn look(self) -> Vec<Finding> {
        if let Origin::Service(service) = &self.inventory.origin {
            return vec![service.ask().await.map(Snapshot::from).into()];
        }
        in_background(move || {
            self.look_at_files().unwrap_or_else(|error| vec![Finding::Failed(error)])
        })
        .await
    }

    pub(super) fn look_at_files(&self) -> Result<Vec<Finding>, FileError> {
        let paths = match &self.inventory.origin {
            Origin::File(path) => vec![path.clone()],
            Origin::Pattern(pattern) => self.paths_matching(pattern)?,
            Origin::Service(_) => return Ok(Vec::new()),
        };
        let look_at = |path: &PathBuf| match Stamp::of(path) {
            Ok(stamp) if self.parts.get(path).is_some_and(|part| part.stamp == Some(stamp)) => None,
            Ok(_) => Some(files::read_at_rest(path, self.inventory.size_limit()).into()),
            Err(error) => Some(Finding::Failed(error)),
        };
        let gone = self.missing_from(&paths).cloned().map(Finding::Gone);
        Ok(gone.chain(paths.iter().filter_map(look_at)).collect())
    }

    /// An editor may move a file away for a moment while it saves.
    fn paths_matching(&self, pattern: &Path) -> Result<Vec<PathBuf>, FileError> {
        let matching = || files::matching(pattern, |path| self.parts.contains_key(path));
        let paths = matching()?;
        if self.missing_from(&paths).next().is_none() {
            return Ok(paths);
        }
        std::thread::sleep(QUIET_TIME);
        matching()
    }

    fn missing_from(&self, sorted: &[PathBuf]) -> impl Iterator<Item = &PathBuf> {
        self.parts.keys().filter(|path| sorted.binary_search(path).is_err())
    }

    pub(in crate::master::config) fn remove(&mut self, path: &Path) {
        self.parts.remove(path);
    }

    /// A file that is gone is compared with no earlier text, so the inventory is as a whole.
    pub(in crate::master::config) fn warn_of_lost_files(
        &self,
        earlier: &Self,
        warnings: &mut Warnings,
    ) {
        if earlier.parts.keys().any(|path| !self.parts.contains_key(path)) {
            let counts = [earlier.device_count(), self.device_count()];
            cut::warn_of_fall(Path::new(self.name()), counts, warnings);
        }
    }

    /// Whether `snapshot` has the text that its part was made from. If so, its stamp is noted.
    pub(in crate::master::config) fn confirm(
        &mut self,
        Snapshot { document, stamp }: &Snapshot,
    ) -> bool {
        let part =
            self.parts.get_mut(document.path()).filter(|part| part.digest == digest(document));
        part.map(|part| part.stamp = *stamp).is_some()
    }

    /// Replaces a part of a watched inventory. `fixed` are the claims of the fleet file's devices.
    pub(in crate::master::config) fn take(
        &mut self,
        snapshot: &Arc<Snapshot>,
        earlier: Option<&Self>,
        builder: &mut DeviceBuilder,
        fixed: &Claims,
    ) -> Result<(), FileError> {
        let is_sheet = matches!(self.inventory.format, Format::Sheet(_));
        let mut claims = if is_sheet { fixed.clone() } else { Claims::default() };
        let (mut listed, mut labels) = (Vec::new(), SharedLabels::default());
        let count = self.inventory.read(&snapshot.document, builder, &mut claims, |mut one| {
            if is_sheet {
                labels.share(&mut one.device.labels);
            }
            listed.push(one);
        })?;
        self.record(snapshot, count, earlier, &mut builder.warnings)?.listed = listed.into();
        Ok(())
    }

    /// Notes that `snapshot` has so many devices, which the caller keeps.
    pub(in crate::master::config) fn count(
        &mut self,
        snapshot: &Arc<Snapshot>,
        devices: usize,
        earlier: Option<&Self>,
        warnings: &mut Warnings,
    ) -> Result<(), FileError> {
        self.record(snapshot, devices, earlier, warnings).map(drop)
    }

    fn record(
        &mut self,
        snapshot: &Arc<Snapshot>,
        devices: usize,
        earlier: Option<&Self>,
        warnings: &mut Warnings,
    ) -> Result<&mut Part, FileError> {
        let document = &snapshot.document;
        let extent = Extent::of(document, devices);
        if let Some(before) = earlier.and_then(|earlier| earlier.parts.get(document.path())) {
            cut::check(&self.inventory, document, [before.extent, extent], warnings)?;
        }
        let part = Part {
            stamp: snapshot.stamp,
            digest: digest(document),
            extent,
            listed: Arc::new([]),
            answer: matches!(self.inventory.origin, Origin::Service(_))
                .then(|| Arc::clone(snapshot)),
        };
        let path = document.path().to_owned();
        self.parts.remove(&path);
        Ok(self.parts.entry(path).or_insert(part))
    }
}

fn digest(document: &Document) -> u128 {
    xxh3_128(document.text().as_bytes())
}
