//! The fleet file: which devices there are, and how to reach them.

mod device;
mod endpoint;
mod file;
mod inventory;
mod labels;
mod links;
mod loader;
mod pieces;
mod profile;
mod shard;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};
use std::path::Path;
use std::sync::Arc;

pub(crate) use device::Device;
pub(crate) use endpoint::Endpoint;
pub(crate) use labels::write_label;
pub(crate) use links::{Links, UTP_PORT, UlepSettings, UtpSettings};
pub(crate) use profile::Profile;
pub(crate) use shard::Shard;

use self::file::{DeviceTables, FleetFile};
use self::loader::Loader;
use crate::client::SourceAddresses;
use crate::input::{Document, FileError, Secret, SizeLimit};

pub(crate) const DEFAULT_LISTEN: SocketAddr =
    SocketAddr::V4(SocketAddrV4::new(Ipv4Addr::LOCALHOST, 9384));
const SIZE_LIMIT: SizeLimit = SizeLimit { mebibytes: 512 };
/// In all shards together.
const MAX_DEVICES: usize = 4_000_000;

pub(crate) struct Fleet {
    pub(crate) listen: SocketAddr,
    pub(crate) sources: SourceAddresses,
    pub(crate) write_token: Option<Secret>,
    pub(crate) links: Links,
    /// The name for each ULEP id.
    pub(crate) ulep_names: HashMap<u64, Arc<str>>,
    /// This shard's, by name.
    pub(crate) devices: Vec<Device>,
}

impl Fleet {
    pub(crate) fn load(path: &Path, shard: Shard) -> Result<Self, FileError> {
        Self::from_document(&Self::read(path)?, shard)
    }

    pub(crate) fn read(path: &Path) -> Result<Document, FileError> {
        Document::read(path, SIZE_LIMIT)
    }

    pub(crate) fn from_document(document: &Document, shard: Shard) -> Result<Self, FileError> {
        let (head, runs) = pieces::split(document)?;
        let file: FleetFile = head.parse_toml()?;
        let links = Links::new(&head, &file)?;
        let mut loader = Loader::new(&head, &file, &links, shard)?;
        file.device.iter().try_for_each(|table| loader.add_table(&head, table))?;
        for piece in runs {
            let DeviceTables { device } = piece.parse_toml()?;
            device.iter().try_for_each(|table| loader.add_table(&piece, table))?;
        }
        file.inventory.iter().try_for_each(|table| loader.add_inventory(&head, table))?;

        let (devices, ulep_names) = loader.finish();
        let token_file = file.write_token_file.as_ref().map(|path| head.directory().join(path));
        Ok(Self {
            listen: file.listen.as_ref().map_or(DEFAULT_LISTEN, |listen| listen.0),
            sources: SourceAddresses { v4: file.source_ipv4, v6: file.source_ipv6 },
            write_token: token_file.as_deref().map(Secret::read_word).transpose()?,
            links,
            ulep_names,
            devices,
        })
    }

    /// Undoes the changes since `running` that a reload cannot make, and names them.
    pub(crate) fn keep_sockets_of(&mut self, running: &Self) -> Vec<&'static str> {
        let mut changed = self.links.keep_sockets_of(&running.links);
        if std::mem::replace(&mut self.listen, running.listen) != running.listen {
            changed.push("`listen`");
        }
        if std::mem::replace(&mut self.sources, running.sources) != running.sources {
            changed.push("`source-ipv4` or `source-ipv6`");
        }
        changed
    }
}

fn too_many_devices(path: &Path) -> FileError {
    FileError::new(path, format!("the fleet is over the limit of {MAX_DEVICES} devices"))
        .remedy("divide it into several fleet files, each with masters of its own")
}
