//! Whether a write is allowed.

use std::sync::Arc;

use super::error::{Cause, WriteError, WriteResult};
use crate::agent::answer::{RawWrite, Unresolved};
use crate::list::catalog::guard_holds;
use crate::list::{Access, Binding, Entry, ExchangeList, Position, reserved};
use crate::wire::Value;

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
}
