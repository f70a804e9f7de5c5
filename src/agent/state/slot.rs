//! The value of one entry or row, with where it came from; and the rows of one entry.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use crate::list::{Binding, EntryLabels};
use crate::wire::Value;

#[derive(Clone)]
pub(crate) struct Slot {
    value: Option<Value<'static>>,
    /// When the value was known to be true.
    as_of: Instant,
    origin: ValueOrigin,
    /// While its source fails, the time until which the source's `hold` keeps the last value.
    held_until: Option<Instant>,
    /// What the last write or restore put in effect, whatever a source has said since.
    pub(super) written: Option<Value<'static>>,
    /// Whether a write in this run may have reached the sink, which a restore must not undo.
    pub(crate) may_be_written: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum ValueOrigin {
    List,
    Source,
    /// A write, which ended at this time.
    Write(Instant),
}

impl Slot {
    pub(super) fn new(initial: Option<Value<'static>>, now: Instant) -> Self {
        Self {
            value: initial,
            as_of: now,
            origin: ValueOrigin::List,
            held_until: None,
            written: None,
            may_be_written: false,
        }
    }

    /// After a reload, takes over the value of `old` if it still means the same: one from a source
    /// if `reads_alike`, and a written one if `write_holds`.
    pub(super) fn inherit(&mut self, old: &Self, reads_alike: bool, write_holds: bool) {
        let still_holds = match old.origin {
            ValueOrigin::List => old.value == self.value,
            ValueOrigin::Source => reads_alike,
            // Even outside new bounds, it is what the sink has.
            ValueOrigin::Write(_) => write_holds,
        };
        if still_holds {
            *self = old.clone();
        } else if let ValueOrigin::Write(ended) = old.origin {
            self.mark_unknown(ended);
        }
        self.written = old.written.clone().filter(|_| write_holds);
        self.may_be_written = old.may_be_written;
    }

    pub(super) fn value(&self, binding: &Binding, now: Instant) -> Option<Value<'_>> {
        let is_too_old = binding.max_age.is_some_and(|age| now > self.as_of + age);
        let is_held_too_long = self.held_until.is_some_and(|until| now > until);
        self.value.as_ref().filter(|_| !is_too_old && !is_held_too_long).map(Value::borrowed)
    }

    pub(super) fn write(&mut self, value: Value<'static>, now: Instant) {
        let value = Some(value);
        *self = Self {
            written: value.clone(),
            may_be_written: false,
            value,
            as_of: now,
            origin: ValueOrigin::Write(now),
            held_until: None,
        };
    }

    /// Takes what a source gave, unless a write has overtaken the read that began at `begun`.
    pub(super) fn sample(&mut self, value: Option<Value<'static>>, begun: Instant, as_of: Instant) {
        if !matches!(self.origin, ValueOrigin::Write(ended) if ended > begun) {
            (self.value, self.as_of, self.origin, self.held_until) =
                (value, as_of, ValueOrigin::Source, None);
        }
    }

    pub(super) fn fail(&mut self, binding: &Binding, begun: Instant, now: Instant) {
        match binding.source.as_ref().and_then(|source| source.hold) {
            Some(hold) if self.origin != ValueOrigin::List => {
                _ = self.held_until.get_or_insert(now + hold)
            }
            _ => self.sample(None, begun, now),
        }
    }

    /// Leaves no value, since a write may or may not have reached the sink.
    pub(crate) fn mark_unknown(&mut self, now: Instant) {
        (self.value, self.as_of, self.origin) = (None, now, ValueOrigin::Write(now));
    }

    /// Takes the list's initial value away, from an entry that was written in an earlier run.
    pub(crate) fn withhold(&mut self) {
        self.value.take_if(|_| self.origin == ValueOrigin::List);
    }

    /// Makes the value older by `age`.
    pub(crate) fn backdate(&mut self, age: Duration) {
        for time in [Some(&mut self.as_of), self.held_until.as_mut()].into_iter().flatten() {
            // On Linux, an `Instant` may lie before the boot.
            *time = time.checked_sub(age).unwrap_or(*time);
        }
    }
}

/// The rows of one entry. A row keeps its number for as long as it exists.
#[derive(Default)]
pub(crate) struct RowSet {
    capacity: u16,
    rows: BTreeMap<u16, (EntryLabels, Slot)>,
    numbers: BTreeMap<EntryLabels, u16>,
    /// A freed number is reused last, so that a client without the catalog does not at once read
    /// another row at its index.
    next_number: u16,
    has_changed: bool,
}

/// A row's value with the time at which it was true, or `None` if its reading failed.
type RowReading = Option<(Value<'static>, Instant)>;

impl RowSet {
    pub(super) fn new(capacity: u16) -> Self {
        Self { capacity, ..Self::default() }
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

    /// Takes the values of these rows away. The rows stay, so the catalog does not change.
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
