//! An `[[inventory]]`: where its devices come from, and what they have in common.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::groups::{self, Syntax};
use super::service::Service;
use super::sheet::{self, Columns, Dialect};
use crate::input::{Document, FileError, Problem, SizeLimit};
use crate::master::config::builder::{DeviceBuilder, Resolved};
use crate::master::config::claims::{Claims, Clash};
use crate::master::config::endpoints::{EndpointFields, without_prefix_length};
use crate::master::config::error::ConfigError;
use crate::master::config::file::{InventoryTable, LabelTable, Overrides};
use crate::master::config::labels::{SharedLabels, rename_taken};
use crate::master::config::limits::{GROUPS_SIZE_LIMIT, SIZE_LIMIT};
use crate::master::config::warnings::Cases;
use crate::master::fleet::Device;

const DEFAULT_EVERY: Duration = Duration::from_secs(30);

pub(in crate::master::config) struct Inventory {
    /// For logs and series: its `file` as written, or its `url` without the query.
    pub(in crate::master::config) name: String,
    /// `None` if only a reload reads it again.
    pub(in crate::master::config) every: Option<Duration>,
    pub(super) origin: Origin,
    pub(super) format: Format,
    overrides: Overrides,
    usual: Resolved,
    labels: LabelTable,
}

pub(super) enum Origin {
    File(PathBuf),
    /// With a `*` in its last part.
    Pattern(PathBuf),
    Service(Service),
}

pub(super) enum Format {
    Sheet(Dialect),
    Groups(Syntax),
}

/// A device of any shard.
pub(in crate::master::config) struct Listed {
    pub(in crate::master::config) device: Device,
    /// If not, it is called by its address, and gives way to another device there.
    pub(in crate::master::config) is_named: bool,
}

/// Whether the name alone shows that `fleet` stands for target groups.
pub(in crate::master::config) fn names_groups(fleet: &Path) -> bool {
    as_url(fleet).is_some() || Syntax::of(fleet).is_some()
}

fn as_url(fleet: &Path) -> Option<&str> {
    fleet.to_str().filter(|text| text.starts_with("http://") || text.starts_with("https://"))
}

impl Inventory {
    /// For one that stands in for a fleet file.
    pub(in crate::master::config) fn alone(
        fleet: &Path,
        builder: &mut DeviceBuilder,
    ) -> Result<Self, FileError> {
        let mut table = InventoryTable::default();
        match as_url(fleet) {
            Some(url) => table.url = Some(url.to_owned()),
            None => table.file = Some(fleet.to_owned()),
        }
        Self::new(&table, Path::new(""), builder).map_err(|error| error.in_argument("FLEET"))
    }

    pub(in crate::master::config) fn new(
        table: &InventoryTable,
        directory: &Path,
        builder: &mut DeviceBuilder,
    ) -> Result<Self, ConfigError> {
        let every = table.every.map(|period| period.0);
        let (name, origin, syntax) = match (&table.file, &table.url) {
            (Some(file), None) => {
                (file.display().to_string(), file_origin(table, file, directory)?, Syntax::of(file))
            }
            (None, Some(url)) => {
                let service = Service {
                    url: url.parse()?,
                    token_file: table.token_file.as_ref().map(|path| directory.join(path)),
                    ca_file: table.ca_file.as_ref().map(|path| directory.join(path)),
                    every: every.unwrap_or(DEFAULT_EVERY),
                };
                service.client()?;
                (service.url.to_string(), Origin::Service(service), Some(Syntax::Json))
            }
            _ => {
                let cause = "an inventory has one source";
                return Err(ConfigError::new(cause, "give it either `file` or `url`"));
            }
        };
        builder.labels(table.labels.clone())?;
        Ok(Self {
            name,
            every: every.or(syntax.map(|_| DEFAULT_EVERY)),
            origin,
            format: format_of(table, syntax)?,
            overrides: table.overrides(),
            usual: builder.resolve(table.overrides())?,
            labels: table.labels.clone(),
        })
    }

    pub(super) fn size_limit(&self) -> SizeLimit {
        match self.format {
            Format::Sheet(_) => SIZE_LIMIT,
            Format::Groups(_) => GROUPS_SIZE_LIMIT,
        }
    }

    /// Gives the devices of `document` to `keep`, and counts them. A sheet's rows must fit in with
    /// `claims`, and add to them. Target groups may clash, as they may in Prometheus.
    pub(in crate::master::config) fn read(
        &self,
        document: &Document,
        builder: &mut DeviceBuilder,
        claims: &mut Claims,
        mut keep: impl FnMut(Listed),
    ) -> Result<usize, FileError> {
        let mut count = 0;
        let keep = |listed| {
            count += 1;
            keep(listed);
        };
        match &self.format {
            Format::Sheet(dialect) => self.read_rows(document, dialect, builder, claims, keep),
            Format::Groups(syntax) => self.read_groups(document, *syntax, builder, keep),
        }?;
        Ok(count)
    }

    fn read_rows(
        &self,
        document: &Document,
        dialect: &Dialect,
        builder: &mut DeviceBuilder,
        claims: &mut Claims,
        mut keep: impl FnMut(Listed),
    ) -> Result<(), FileError> {
        let mut repeats = Cases::default();
        let warnings = sheet::read(document, dialect, |row| {
            let resolved = match row.overrides == Overrides::default() {
                true => self.usual.clone(),
                false => builder.resolve(row.overrides.or(&self.overrides))?,
            };
            let labels = self.labels.clone().into_iter().chain(row.labels);
            let labels = builder.labels_beside(&resolved.list, labels)?;
            let device = builder.device(row.name, &row.endpoint, resolved, labels)?;
            match claims.claim(&device) {
                Ok(()) => keep(Listed { device, is_named: true }),
                Err(repeat @ Clash::Repeat) => repeats.note(|| repeat.warning(&device)),
                Err(clash) => return Err(clash.problem(&device).into()),
            }
            Ok(())
        })?;
        builder.warnings.extend(warnings);
        repeats.report(document.path(), &mut builder.warnings);
        Ok(())
    }

    /// A group gives names, addresses and labels, and never a setting or a path.
    fn read_groups(
        &self,
        document: &Document,
        syntax: Syntax,
        builder: &mut DeviceBuilder,
        mut keep: impl FnMut(Listed),
    ) -> Result<(), FileError> {
        let mut shared = SharedLabels::default();
        groups::read(document, syntax, |mut group| {
            rename_taken(&mut group.labels, &self.usual.list);
            let labels = self.labels.clone().into_iter().chain(group.labels);
            let mut labels = builder.labels_beside(&self.usual.list, labels)?;
            shared.share(&mut labels);
            for target in group.targets {
                if target.is_empty() {
                    return Err(ConfigError::new("a target is empty", "remove it"));
                }
                let address = Some(without_prefix_length(target)?);
                let fields = EndpointFields { address, ..EndpointFields::default() };
                let name = group.name.as_deref().unwrap_or(target);
                let device =
                    builder.device(name, &fields, self.usual.clone(), Arc::clone(&labels))?;
                keep(Listed { device, is_named: group.name.is_some() });
            }
            Ok(())
        })
    }
}

fn file_origin(table: &InventoryTable, file: &Path, directory: &Path) -> Result<Origin, Problem> {
    if table.token_file.is_some() || table.ca_file.is_some() {
        return Err(Problem::new("`token-file` and `ca-file` are for a `url`", "remove them"));
    }
    let path = directory.join(file);
    let has_star = |part: &Path| part.to_string_lossy().contains('*');
    if as_url(file).is_some() {
        Err(Problem::new("`file` is a URL", "give it as `url`"))
    } else if !has_star(file) || path.exists() {
        Ok(Origin::File(path))
    } else if Syntax::of(file).is_none() || file.parent().is_some_and(has_star) {
        let remedy = "keep it to the name of a .json, .yml or .yaml file, as in targets/*.json";
        Err(Problem::new("a `*` cannot stand here", remedy))
    } else {
        Ok(Origin::Pattern(path))
    }
}

fn format_of(table: &InventoryTable, syntax: Option<Syntax>) -> Result<Format, Problem> {
    let comment = table.comment.as_deref().map(str::trim);
    match syntax {
        Some(_) if table.columns.is_some() || comment.is_some() => {
            Err(Problem::new("`columns` and `comment` are for CSV", "remove them"))
        }
        Some(syntax) => Ok(Format::Groups(syntax)),
        None if comment == Some("") => {
            Err(Problem::new("`comment` is empty", "give what such a row starts with, as in \"#\""))
        }
        None => Ok(Format::Sheet(Dialect {
            columns: table.columns.as_ref().map(Columns::new).transpose()?.unwrap_or_default(),
            comment: comment.map(str::to_owned),
        })),
    }
}
