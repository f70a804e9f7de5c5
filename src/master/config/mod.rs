//! Reads a fleet from its file, and from the lists, inventories and keys that the file names.

mod endpoints;
mod error;
mod file;
mod inventory;
mod labels;
mod limits;
mod links;
mod loader;
mod pieces;
mod profiles;
#[cfg(test)]
mod tests;

use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};
use std::path::Path;

use self::file::{DeviceTables, FleetFile};
use self::limits::SIZE_LIMIT;
pub(crate) use self::links::UTP_PORT;
use self::loader::{Loaded, Loader};
use super::fleet::{Fleet, Shard};
use crate::client::SourceAddresses;
use crate::input::{Document, FileError, Secret};

pub(crate) const DEFAULT_LISTEN: SocketAddr =
    SocketAddr::V4(SocketAddrV4::new(Ipv4Addr::LOCALHOST, 9384));

impl Fleet {
    pub(crate) fn load(path: &Path, shard: Shard) -> Result<Self, FileError> {
        Self::from_document(&Self::read(path)?, shard)
    }

    /// As [`load`](Self::load), but a save that failed halfway must not wipe out what is `running`.
    /// An empty inventory or key file is refused at any time.
    pub(crate) fn load_again(path: &Path, shard: Shard, running: &Self) -> Result<Self, FileError> {
        let document = Self::read(path)?;
        if document.text().trim().is_empty() {
            let remedy = "if it is meant to be, put a comment in it";
            return Err(FileError::new(path, "the file is empty").remedy(remedy));
        }
        let fleet = Self::from_document(&document, shard)?;
        if let Some(list) = fleet.list_emptied_since(running) {
            let cause = "the list has lost all its entries";
            return Err(FileError::new(&document.directory().join(list), cause)
                .remedy("if that is meant, take it out of the fleet, or restart the master"));
        }
        Ok(fleet)
    }

    fn list_emptied_since(&self, running: &Self) -> Option<&Path> {
        let had_entries =
            |path| running.lists.get(path).is_some_and(|old| !old.entries().is_empty());
        let mut lists = self.lists.iter();
        let (path, _) = lists.find(|&(path, list)| list.len() == 0 && had_entries(path))?;
        Some(path)
    }

    pub(crate) fn read(path: &Path) -> Result<Document, FileError> {
        Document::read(path, SIZE_LIMIT)
    }

    pub(crate) fn from_document(document: &Document, shard: Shard) -> Result<Self, FileError> {
        let (head, later_pieces) = pieces::split(document, pieces::PIECE_SIZE)?;
        let file: FleetFile = head.parse_toml()?;
        let links = links::read(&head, &file)?;
        let mut loader = Loader::new(&head, &file, &links, shard)?;
        file.device.iter().try_for_each(|table| loader.add_table(&head, table))?;
        for piece in later_pieces {
            let DeviceTables { device } = piece.parse_toml()?;
            device.iter().try_for_each(|table| loader.add_table(&piece, table))?;
        }
        file.inventory.iter().try_for_each(|table| loader.add_inventory(&head, table))?;

        let Loaded { devices, ulep_names, lists } = loader.finish();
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
            ulep_names,
            lists,
            devices,
        })
    }
}
