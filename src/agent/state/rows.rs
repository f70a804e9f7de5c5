//! The rows of one entry. A row keeps its number for as long as it exists.

use std::collections::BTreeMap;
use std::time::Instant;

use super::slot::Slot;
use crate::list::{Binding, EntryLabels};
use crate::wire::Value;

pub(crate) struct RowSet {
    capacity: u16,
    rows: BTreeMap<u16, (EntryLabels, Slot)>,
    numbers: BTreeMap<EntryLabels, u16>,
    /// Numbers go round, so that a plain client does not at once find another row at one.
    next_number: u16,
    has_changed: bool,
}

/// A row's value with the time at which it was true, or `None` if its reading failed.
type RowReading = Option<(Value<'static>, Instant)>;

impl RowSet {
    pub(super) fn new(capacity: u16) -> Self {
        Self {
            capacity,
            rows: BTreeMap::new(),
            numbers: BTreeMap::new(),
            next_number: 0,
            has_changed: false,
        }
    }

    /// Gives the row its reading, and makes it if need be. `false` if there is no room for it.
    pub(crate) fn set(
        &mut self,
        labels: &EntryLabels,
        reading: RowReading,
        binding: &Binding,
        now: Instant,
    ) -> bool {
        let number = self.numbers.get(labels).copied().or_else(|| self.add(labels, now));
        let Some((_, slot)) = number.and_then(|number| self.rows.get_mut(&number)) else {
            return false;
        };
        match reading {
            Some((value, as_of)) => slot.sample(Some(value), now, as_of),
            None => slot.fail(binding, now, now),
        }
        true
    }

    /// Takes the values of these rows away. The rows stay, so that the catalog does.
    pub(crate) fn fail(
        &mut self,
        is_meant: impl Fn(&EntryLabels) -> bool,
        binding: &Binding,
        now: Instant,
    ) {
        let meant = self.rows.values_mut().filter(|(labels, _)| is_meant(labels));
        meant.for_each(|(_, slot)| slot.fail(binding, now, now));
    }

    pub(crate) fn remove(&mut self, is_gone: impl Fn(&EntryLabels) -> bool) {
        self.retain(|labels, _| !is_gone(labels));
    }

    /// A stream never says that a row has gone, so one without a value makes way for a new one.
    pub(crate) fn make_room(&mut self, binding: &Binding, now: Instant) {
        if self.rows.len() >= self.capacity.into() {
            self.retain(|_, slot| slot.value(binding, now).is_some());
        }
    }

    pub(super) fn slot(&self, number: u16) -> Option<&Slot> {
        self.rows.get(&number).map(|(_, slot)| slot)
    }

    pub(super) fn slots_mut(&mut self) -> impl Iterator<Item = &mut Slot> {
        self.rows.values_mut().map(|(_, slot)| slot)
    }

    pub(super) fn labels(&self) -> impl Iterator<Item = (u16, &EntryLabels)> {
        self.rows.iter().map(|(&number, (labels, _))| (number, labels))
    }

    /// Whether a row has come or gone since the last call.
    pub(super) fn take_change(&mut self) -> bool {
        std::mem::take(&mut self.has_changed)
    }

    fn add(&mut self, labels: &EntryLabels, now: Instant) -> Option<u16> {
        if self.rows.len() >= self.capacity.into() {
            return None;
        }
        let number = (self.next_number..self.capacity)
            .chain(0..self.next_number)
            .find(|number| !self.rows.contains_key(number))?;
        self.rows.insert(number, (labels.clone(), Slot::new(None, now)));
        self.numbers.insert(labels.clone(), number);
        (self.next_number, self.has_changed) = (number + 1, true);
        Some(number)
    }

    fn retain(&mut self, keep: impl Fn(&EntryLabels, &Slot) -> bool) {
        self.rows.retain(|_, (labels, slot)| keep(labels, slot));
        if self.rows.len() < self.numbers.len() {
            self.numbers.retain(|_, number| self.rows.contains_key(number));
            self.has_changed = true;
        }
    }
}
