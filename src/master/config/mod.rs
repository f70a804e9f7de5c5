//! Reads a fleet from its file, and from the lists, inventories and keys that the file names.

mod catalogs;
mod endpoints;
mod error;
mod file;
mod inventory;
mod labels;
mod limits;
mod links;
mod loader;
mod pieces;
mod poll_target;
mod profiles;
#[cfg(test)]
mod tests;

use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use self::error::ConfigError;
use self::file::{DeviceTables, FleetFile};
use self::limits::SIZE_LIMIT;
pub(crate) use self::links::UTP_PORT;
use self::loader::{Loaded, Loader};
pub(crate) use self::poll_target::PollTarget;
use super::fleet::{Fleet, Shard};
use crate::client::SourceAddresses;
use crate::input::{Document, FileError, Secret};

pub(crate) const DEFAULT_LISTEN: SocketAddr =
    SocketAddr::V4(SocketAddrV4::new(Ipv4Addr::LOCALHOST, 9384));

/// What the command line says of the fleet.
#[derive(Clone)]
pub(crate) struct FleetSource {
    /// A fleet file or an inventory.
    pub(crate) file: Option<PathBuf>,
    pub(crate) poll: Vec<PollTarget>,
    pub(crate) shard: Shard,
}

impl FleetSource {
    pub(crate) fn load(&self) -> Result<Fleet, FileError> {
        Fleet::assemble(&self.document()?, &self.poll, self.shard)
    }

    /// As [`load`](Self::load), but a save that failed halfway must not wipe out what is `running`.
    /// An empty inventory or key file is refused at any time.
    pub(crate) fn load_again(&self, running: &Fleet) -> Result<Fleet, FileError> {
        const RESTART: &str = "to serve nothing, restart the master";
        let document = self.document()?;
        if self.file.is_some() && document.text().trim().is_empty() {
            return Err(FileError::new(document.path(), "the file is empty").remedy(RESTART));
        }
        let fleet = Fleet::assemble(&document, &self.poll, self.shard)?;
        if running.has_device_sources && !fleet.has_device_sources {
            let cause = "the fleet has lost all its devices, networks, inventories and listeners";
            return Err(FileError::new(document.path(), cause).remedy(RESTART));
        }
        for (name, list) in &fleet.lists {
            let Some(old) = running.lists.get(name) else { continue };
            let remedy = "if that is meant, take it out of the fleet, or restart the master";
            list.check_not_emptied(old, &document.directory().join(name), remedy)?;
        }
        Ok(fleet)
    }

    fn document(&self) -> Result<Document, FileError> {
        self.file.as_deref().map_or_else(|| Ok(Document::new("", "")), Fleet::read)
    }
}

impl Fleet {
    pub(crate) fn read(path: &Path) -> Result<Document, FileError> {
        Document::read(path, SIZE_LIMIT)
    }

    pub(crate) fn is_inventory(document: &Document) -> bool {
        inventory::is_one(document)
    }

    /// From a fleet file or an inventory.
    pub(crate) fn from_document(document: &Document, shard: Shard) -> Result<Self, FileError> {
        Self::assemble(document, &[], shard)
    }

    fn assemble(document: &Document, poll: &[PollTarget], shard: Shard) -> Result<Self, FileError> {
        let (sheet, blank) =
            (Some(document).filter(|sheet| inventory::is_one(sheet)), document.part("", 0));
        let (head, later_pieces) =
            pieces::split(sheet.map_or(document, |_| &blank), pieces::PIECE_SIZE)?;
        let file: FleetFile = head.parse_toml()?;
        let links = links::read(&head, &file)?;
        let mut loader = Loader::new(&head, &file, &links, shard)?;
        file.network.iter().try_for_each(|table| loader.add_network_table(&head, table))?;
        poll.iter()
            .try_for_each(|target| loader.add_poll_target(target))
            .map_err(ConfigError::in_poll_flag)?;
        file.device.iter().try_for_each(|table| loader.add_table(&head, table))?;
        for piece in later_pieces {
            let DeviceTables { device } = piece.parse_toml()?;
            device.iter().try_for_each(|table| loader.add_table(&piece, table))?;
        }
        file.inventory.iter().try_for_each(|table| loader.add_inventory(&head, table))?;
        sheet.into_iter().try_for_each(|sheet| loader.add_lone_inventory(sheet))?;
        loader.add_remaining_poll_targets().map_err(ConfigError::in_poll_flag)?;

        let Loaded { devices, networks, ulep_names, lists } = loader.finish();
        let token_file = file.write_token_file.as_ref().map(|path| head.directory().join(path));
        Ok(Self {
            listen: file.listen.as_ref().map_or(DEFAULT_LISTEN, |listen| listen.0),
            sources: SourceAddresses {
                v4: file.source_ipv4,
                v6: file.source_ipv6,
                port: file.source_port,
            },
            write_token: token_file.as_deref().map(Secret::read_word).transpose()?,
            links,
            catalog_limits: file.catalogs.limits(),
            ulep_names,
            lists,
            networks: Arc::new(networks),
            has_device_sources: sheet.is_some() || file.has_device_sources(),
            devices,
        })
    }
}
