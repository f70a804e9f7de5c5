//! Whether a write is allowed.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use super::error::{Cause, LONGEST_WAIT, WriteError, WriteResult};
use crate::agent::answer::{RawWrite, Unresolved};
use crate::list::catalog::guard_holds;
use crate::list::{Access, Binding, Entry, ExchangeList, Position, reserved};
use crate::process::clock::Stopwatch;
use crate::wire::Value;

/// When a write reached the device.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Arrival(Stopwatch);

impl Arrival {
    pub(crate) fn now() -> Self {
        Self(Stopwatch::start())
    }

    /// The kernel notes a datagram's arrival by the wall clock, which counts time in suspend.
    pub(crate) fn at(time: SystemTime) -> Self {
        Self(Stopwatch::started_ago(time.elapsed().unwrap_or_default()))
    }

    pub(super) fn age(self) -> Duration {
        self.0.elapsed()
    }

    /// Whether it is too late for the write to start.
    pub(crate) fn is_overdue(self) -> bool {
        self.age() > LONGEST_WAIT
    }
}

/// A write that has passed every check, and waits to be applied.
#[derive(Clone, Debug)]
pub(crate) struct CheckedWrite {
    /// The list at the time of the check, which a reload may replace meanwhile.
    pub(crate) list: Arc<ExchangeList>,
    pub(crate) position: Position,
    pub(crate) value: Value<'static>,
}

impl CheckedWrite {
    pub(crate) fn new(list: &Arc<ExchangeList>, raw: &RawWrite) -> Result<Self, WriteError> {
        let (rights, index) = (raw.rights, raw.index?);
        if let Some(name) = reserved::name_of(index) {
            return Err(WriteError::new(name, Cause::ReadOnly));
        }
        if let Some((position, _)) = list.template_of(index) {
            return Err(WriteError::new(list.at(position).name(), Cause::ReadOnly));
        }
        let position = list.position(index).ok_or(Unresolved::NotFound)?;
        let entry = list.at(position);
        let is_meant = raw.guard.as_ref().is_none_or(|guard| guard_holds(guard, entry));
        let value = match entry.access() {
            _ if !is_meant => Err(Cause::OtherEntry),
            Access::ReadOnly => Err(Cause::ReadOnly),
            Access::ReadWrite if !rights.read_write => Err(Cause::NotAllowed),
            Access::LocalWrite if !rights.local_write => Err(Cause::NotLocal),
            Access::ReadWrite | Access::LocalWrite => entry.parse(&raw.text).map_err(Cause::Misfit),
        };
        let value = value.map_err(|cause| WriteError::new(&entry.id(), cause))?;
        Ok(Self { list: Arc::clone(list), position, value })
    }

    /// What was checked against an entry holds for no other.
    pub(super) fn check_current(&self, list: &Arc<ExchangeList>) -> WriteResult {
        let is_current =
            Arc::ptr_eq(list, &self.list) || self.list.is_unchanged_in(list, self.position);
        if is_current { Ok(()) } else { Err(self.refuse(Cause::Reloaded)) }
    }

    pub(crate) fn entry(&self) -> &Entry {
        self.list.at(self.position)
    }

    pub(super) fn binding(&self) -> &Binding {
        self.list.binding(self.position)
    }

    pub(super) fn refuse(&self, cause: Cause) -> WriteError {
        WriteError::new(&self.entry().id(), cause)
    }

    /// For a write that has failed, but may have acted.
    pub(super) fn doubt(&self, cause: Cause) -> WriteError {
        WriteError::Unconfirmed { entry: self.entry().id(), cause }
    }
}
