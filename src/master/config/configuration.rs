//! What was last loaded, kept so that an inventory can change while all else stays as it was.

use std::path::Path;
use std::sync::Arc;

use super::builder::DeviceBuilder;
use super::claims::{AddressHash, Claims, Clash};
use super::inventory::{Contents, Finding, Listed};
use super::limits::too_many_devices;
use super::members::Members;
use super::warnings::{Cases, Warnings};
use crate::input::FileError;
use crate::master::fleet::Fleet;

#[derive(Clone)]
pub(crate) struct Configuration {
    /// `None` if no inventory is watched.
    fixed: Option<Arc<Fixed>>,
    builder: DeviceBuilder,
    pub(in crate::master) inventories: Vec<Contents>,
}

/// Why a fleet is loaded.
#[derive(Clone, Copy)]
pub(super) enum Occasion<'a> {
    /// It waits for no writer.
    Check,
    Start,
    Reload(&'a Configuration),
}

impl<'a> Occasion<'a> {
    pub(super) fn running(self) -> Option<&'a Configuration> {
        match self {
            Self::Reload(running) => Some(running),
            Self::Check | Self::Start => None,
        }
    }
}

/// What only a reload changes.
#[derive(Clone)]
pub(super) struct Fixed {
    /// Without its devices and networks.
    pub(super) fleet: Fleet,
    pub(super) claims: Claims,
    pub(super) members: Members,
}

pub(crate) struct Loaded {
    pub(crate) fleet: Fleet,
    pub(crate) configuration: Configuration,
    pub(crate) warnings: Warnings,
}

/// What has come of some findings.
pub(in crate::master) struct Update {
    pub(in crate::master) configuration: Configuration,
    /// `None` if nothing has changed.
    pub(in crate::master) fleet: Option<Fleet>,
    pub(in crate::master) warnings: Warnings,
    /// The parts that these are about stay as they were.
    pub(in crate::master) errors: Vec<FileError>,
}

impl Configuration {
    pub(super) fn load(
        fixed: Fixed,
        builder: DeviceBuilder,
        inventories: Vec<Contents>,
        running: Option<&Self>,
    ) -> Result<Loaded, FileError> {
        let is_watched = inventories.iter().any(|contents| contents.every().is_some());
        let kept = is_watched.then(|| Arc::new(fixed.clone()));
        let mut configuration = Self { fixed: kept, builder, inventories };
        let fleet = configuration.assemble(fixed, running)?;
        let warnings = std::mem::take(&mut configuration.builder.warnings);
        Ok(Loaded { fleet, configuration, warnings })
    }

    /// The inventory here that has the file or the service of `other`.
    pub(super) fn counterpart(&self, other: &Contents) -> Option<&Contents> {
        self.inventories.iter().find(|own| own.has_origin_of(other))
    }

    /// How many services have not answered yet.
    pub(crate) fn awaited_services(&self) -> usize {
        self.inventories.iter().filter(|contents| contents.awaits_first_answer()).count()
    }

    /// With what was found about the inventory at `place`.
    pub(in crate::master) fn updated(&self, place: usize, findings: Vec<Finding>) -> Update {
        let (mut next, mut errors, mut has_changed) = (self.clone(), Vec::new(), false);
        for finding in findings {
            match next.apply(place, finding, &self.inventories[place]) {
                Ok(is_change) => has_changed |= is_change,
                Err(error) => errors.push(error),
            }
        }
        next.inventories[place]
            .warn_of_lost_files(&self.inventories[place], &mut next.builder.warnings);
        let fixed = self.fixed.as_deref().filter(|_| has_changed).cloned();
        let fleet = fixed.map(|fixed| next.assemble(fixed, Some(self))).transpose();
        let fleet = fleet.unwrap_or_else(|error| {
            errors.push(error);
            next = self.clone();
            None
        });
        let warnings = std::mem::take(&mut next.builder.warnings);
        Update { configuration: next, fleet, warnings, errors }
    }

    /// Says whether the devices may have changed. An error changes nothing.
    fn apply(
        &mut self,
        place: usize,
        finding: Finding,
        earlier: &Contents,
    ) -> Result<bool, FileError> {
        let (contents, Some(fixed)) = (&mut self.inventories[place], &self.fixed) else {
            return Ok(false);
        };
        match finding {
            Finding::Failed(error) => return Err(error),
            Finding::Gone(path) => contents.remove(&path),
            Finding::Read(snapshot) if contents.confirm(&snapshot) => return Ok(false),
            Finding::Read(snapshot) => {
                let mut builder = self.builder.clone();
                contents.take(&snapshot, Some(earlier), &mut builder, &fixed.claims)?;
                self.builder = builder;
            }
        }
        Ok(true)
    }

    fn assemble(&mut self, fixed: Fixed, running: Option<&Self>) -> Result<Fleet, FileError> {
        let Fixed { mut fleet, mut claims, mut members } = fixed;
        if self.fixed.is_some() {
            self.add_watched(&mut claims, &mut members)?;
            let listed = self.inventories.iter().flat_map(Contents::parts).flat_map(|(_, all)| all);
            self.builder.forget_unused(listed.map(|one| &one.device));
        }
        if claims.len() == 0
            && members.networks.all.is_empty()
            && let Some(path) = running.and_then(|running| self.sheet_emptied_since(running))
        {
            return Err(FileError::new(
                path,
                "the file has lost all its rows, and no other file has a device",
            )
            .remedy("to serve nothing, restart the master"));
        }
        members.join(claims, &mut fleet)?;
        fleet.lists = self.builder.profiles.lists();
        Ok(fleet)
    }

    /// Files change one at a time, so a device may be in two for a while. The first has it.
    fn add_watched(&mut self, claims: &mut Claims, members: &mut Members) -> Result<(), FileError> {
        let parts = || self.inventories.iter().flat_map(Contents::parts);
        let mut addresses = None;
        for wanted_named in [true, false] {
            for (path, listed) in parts() {
                let (mut repeats, mut clashes) = (Cases::default(), Cases::default());
                for Listed { device, .. } in
                    listed.iter().filter(|one| one.is_named == wanted_named)
                {
                    let is_address_taken = !wanted_named
                        && AddressHash::of(device).is_some_and(|address| {
                            !addresses.get_or_insert_with(|| claims.addresses()).insert(address)
                        });
                    match if is_address_taken { Err(Clash::Repeat) } else { claims.claim(device) } {
                        Ok(()) => drop(members.add(device.clone())),
                        Err(Clash::Full) => return Err(too_many_devices(path)),
                        Err(repeat @ Clash::Repeat) => repeats.note(|| repeat.warning(device)),
                        Err(clash) => clashes.note(|| clash.warning(device)),
                    }
                }
                repeats.report(path, &mut self.builder.warnings);
                clashes.report(path, &mut self.builder.warnings);
            }
        }
        Ok(())
    }

    fn sheet_emptied_since(&self, running: &Self) -> Option<&Path> {
        self.inventories.iter().find_map(|own| own.sheet_emptied_since(running.counterpart(own)?))
    }
}
