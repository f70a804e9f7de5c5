//! Reads a fleet from its file, and from the lists, inventories and keys that the file names.

mod background;
mod builder;
mod catalogs;
mod claims;
mod configuration;
mod endpoints;
mod error;
mod file;
mod http;
mod inventories;
mod inventory;
mod key_file;
mod labels;
mod limits;
mod links;
mod loader;
mod members;
mod pieces;
mod poll_target;
mod profiles;
#[cfg(test)]
mod tests;
mod warnings;

use std::collections::HashMap;
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub(super) use self::background::in_background;
pub(crate) use self::configuration::{Configuration, Loaded};
use self::configuration::{Fixed, Occasion};
use self::file::{DeviceTables, FleetFile};
pub(super) use self::inventory::{Contents, Finding};
use self::limits::SIZE_LIMIT;
pub(crate) use self::links::UTP_PORT;
use self::loader::Loader;
pub(crate) use self::poll_target::PollTarget;
pub(super) use self::warnings::Warnings;
use super::fleet::{Fleet, Networks, Shard};
use crate::client::SourceAddresses;
use crate::input::{Document, FileError, Secret};
use crate::list::advice;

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
    pub(super) fn load_to_start(&self) -> Result<Loaded, FileError> {
        self.assemble(self.document()?, Occasion::Start)
    }

    /// The text of FLEET. It is blank for target groups, which are read as any inventory is.
    pub(crate) fn document(&self) -> Result<Document, FileError> {
        match self.file.as_deref() {
            Some(path) if !inventory::names_groups(path) => Document::read(path, SIZE_LIMIT),
            path => Ok(Document::new(path.unwrap_or(Path::new("")), "")),
        }
    }

    #[cfg(test)]
    pub(crate) fn load(&self) -> Result<Loaded, FileError> {
        self.load_document(self.document()?)
    }

    /// It does not wait for an inventory that is being written.
    pub(crate) fn load_document(&self, document: Document) -> Result<Loaded, FileError> {
        self.assemble(document, Occasion::Check)
    }

    /// As at a start, but a save that failed halfway must not wipe out what is running.
    /// An empty sheet or key file is refused at any time.
    pub(super) fn load_again(
        &self,
        running: &Fleet,
        configuration: &Configuration,
    ) -> Result<Loaded, FileError> {
        const RESTART: &str = "to serve nothing, restart the master";
        let document = self.document()?;
        let (path, directory) = (document.path().to_owned(), document.directory().to_owned());
        if self.file.is_some()
            && document.text().trim().is_empty()
            && !Self::is_inventory(&document)
        {
            return Err(FileError::new(&path, "the file is empty").remedy(RESTART));
        }
        let loaded = self.assemble(document, Occasion::Reload(configuration))?;
        if running.has_device_sources && !loaded.fleet.has_device_sources {
            let cause = "the fleet has lost all its devices, networks, inventories and listeners";
            return Err(FileError::new(&path, cause).remedy(RESTART));
        }
        if let Some(key) = loaded.fleet.http.access.lost_since(&running.http.access) {
            let error = FileError::new(&path, format!("[http] has lost its `{key}`"));
            return Err(error.remedy("to serve without it, restart the master"));
        }
        for (name, list) in &loaded.fleet.lists {
            let Some(old) = running.lists.get(name) else { continue };
            let remedy = "if that is meant, take it out of the fleet, or restart the master";
            list.check_not_emptied(old, &directory.join(name), remedy)?;
        }
        Ok(loaded)
    }

    /// Whether `fleet` is a URL or the name of files with target groups.
    pub(crate) fn names_groups(fleet: &Path) -> bool {
        inventory::names_groups(fleet)
    }

    pub(crate) fn is_inventory(document: &Document) -> bool {
        inventory::names_groups(document.path()) || inventory::is_sheet(document)
    }

    fn assemble(&self, document: Document, occasion: Occasion<'_>) -> Result<Loaded, FileError> {
        let (is_inventory, blank) = (Self::is_inventory(&document), document.part("", 0));
        let (head, later_pieces) =
            pieces::split(if is_inventory { &blank } else { &document }, pieces::PIECE_SIZE)?;
        let file: FleetFile = head.parse_toml()?;
        let links = links::read(&head, &file)?;
        let mut loader = Loader::new(&head, &file, &links, self.shard)?;
        file.network.iter().try_for_each(|table| loader.add_network_table(&head, table))?;
        let polled = self.poll.iter().try_for_each(|target| loader.add_poll_target(target));
        polled.map_err(|error| error.in_argument("--poll"))?;
        file.device.iter().try_for_each(|table| loader.add_table(&head, table))?;
        for piece in later_pieces {
            let DeviceTables { device } = piece.parse_toml()?;
            device.iter().try_for_each(|table| loader.add_table(&piece, table))?;
        }
        let inventories = match is_inventory {
            true => vec![inventories::load_alone(document, &mut loader, occasion)?],
            false => inventories::load(&head, &file.inventory, &mut loader, occasion)?,
        };

        let Loader { mut builder, claims, members, .. } = loader;
        let lists = builder.profiles.lists();
        for (path, list) in &lists {
            advice::on_series(list)
                .iter()
                .for_each(|advice| builder.warnings.add_about(path, advice));
        }
        let token_file = file.write_token_file.as_ref().map(|path| head.directory().join(path));
        let fleet = Fleet {
            listen: file.listen.as_ref().map_or(DEFAULT_LISTEN, |listen| listen.0),
            sources: SourceAddresses {
                v4: file.source_ipv4,
                v6: file.source_ipv6,
                port: file.source_port,
            },
            write_token: token_file.as_deref().map(Secret::read_word).transpose()?,
            http: http::read(&head, file.http.as_ref())?,
            links,
            catalog_limits: file.catalogs.limits(),
            ulep_names: HashMap::new(),
            lists,
            networks: Arc::new(Networks::new(self.shard)),
            has_device_sources: is_inventory || file.has_device_sources(),
            devices: Vec::new(),
        };
        Configuration::load(
            Fixed { fleet, claims, members },
            builder,
            inventories,
            occasion.running(),
        )
    }
}

impl Fleet {
    /// From a fleet file that names no inventory to be watched.
    pub(crate) fn from_document(document: &Document, shard: Shard) -> Result<Self, FileError> {
        let source = FleetSource { file: None, poll: Vec::new(), shard };
        Ok(source.load_document(document.part(document.text(), 0))?.fleet)
    }
}
