//! Reads a fleet's inventories at a start or a reload, where one bad file refuses them all.

use std::sync::Arc;

use toml::Spanned;

use super::configuration::Occasion;
use super::error::ConfigError;
use super::file::InventoryTable;
use super::inventory::{Contents, Inventory, Snapshot, names_groups};
use super::loader::Loader;
use crate::input::{Document, FileError};

pub(super) fn load(
    fleet_file: &Document,
    tables: &[Spanned<InventoryTable>],
    loader: &mut Loader,
    occasion: Occasion<'_>,
) -> Result<Vec<Contents>, FileError> {
    let mut inventories = Vec::new();
    for table in tables {
        let start = table.span().start;
        let inventory =
            Inventory::new(table.get_ref(), fleet_file.directory(), &mut loader.builder);
        inventories
            .push((Contents::new(inventory.map_err(|error| error.at(fleet_file, start))?), start));
    }
    // Watched sheets are checked against all the devices that cannot change.
    for is_watched in [false, true] {
        if is_watched {
            loader.builder.begin_watched();
        }
        for (contents, start) in &mut inventories {
            if contents.every().is_some() == is_watched {
                let snapshots = snapshots(contents, loader, occasion);
                let snapshots =
                    snapshots.map_err(|error| ConfigError::from(error).at(fleet_file, *start))?;
                fill(contents, &snapshots, loader, occasion)?;
            }
        }
    }
    Ok(inventories.into_iter().map(|(contents, _)| contents).collect())
}

/// For an inventory that stands in for a fleet file.
pub(super) fn load_alone(
    document: Document,
    loader: &mut Loader,
    occasion: Occasion<'_>,
) -> Result<Contents, FileError> {
    let mut contents = Contents::new(Inventory::alone(document.path(), &mut loader.builder)?);
    // A sheet may have come through a pipe, which cannot be read twice.
    let is_read_again = match occasion {
        Occasion::Check => false,
        Occasion::Start => document.path().is_file(),
        Occasion::Reload(_) => true,
    };
    let snapshots = if is_read_again || names_groups(document.path()) {
        drop(document);
        snapshots(&contents, loader, occasion)?
    } else {
        vec![Arc::new(document.into())]
    };
    fill(&mut contents, &snapshots, loader, occasion)?;
    Ok(contents)
}

fn snapshots(
    contents: &Contents,
    loader: &mut Loader,
    occasion: Occasion<'_>,
) -> Result<Vec<Arc<Snapshot>>, FileError> {
    let earlier = occasion.running().and_then(|running| running.counterpart(contents));
    let waits_for_writers = !matches!(occasion, Occasion::Check);
    contents.snapshots(earlier, waits_for_writers, &mut loader.builder.warnings)
}

fn fill(
    contents: &mut Contents,
    snapshots: &[Arc<Snapshot>],
    loader: &mut Loader,
    occasion: Occasion<'_>,
) -> Result<(), FileError> {
    let earlier = occasion.running().and_then(|running| running.counterpart(contents));
    snapshots.iter().try_for_each(|snapshot| {
        if contents.every().is_some() {
            return contents.take(snapshot, earlier, &mut loader.builder, &loader.claims);
        }
        let devices = loader.add_sheet(&contents.inventory, &snapshot.document)?;
        contents.count(snapshot, devices, earlier, &mut loader.builder.warnings)
    })
}
