//! The current value of each entry.

use std::sync::Arc;
use std::time::Instant;

use super::Device;
use crate::list::{Binding, Entry, ExchangeList, Position};
use crate::wire::Value;

pub(crate) struct Table {
    list: Arc<ExchangeList>,
    /// The serial number, unless the list has one.
    host_name: String,
    slots: Vec<Slot>,
}

#[derive(Clone)]
struct Slot {
    value: Option<Value<'static>>,
    /// When the value was known to be true.
    as_of: Instant,
    origin: Origin,
    /// Set while its source fails, and the value is held.
    held_until: Option<Instant>,
    /// What the last write or restore put in effect, whatever a source has said since.
    written: Option<Value<'static>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Origin {
    List,
    Source,
    Write,
}

impl Table {
    pub(crate) fn new(list: Arc<ExchangeList>, host_name: String, now: Instant) -> Self {
        let initial = |(_, binding): (_, &Binding)| Slot {
            value: binding.initial.clone(),
            as_of: now,
            origin: Origin::List,
            held_until: None,
            written: None,
        };
        Self { slots: list.with_bindings().map(initial).collect(), list, host_name }
    }

    /// Changes to `list`, keeping each value that means the same under it.
    pub(crate) fn reload(&mut self, list: Arc<ExchangeList>, now: Instant) {
        let new = Self::new(list, self.host_name.clone(), now);
        let old = std::mem::replace(self, new);
        for ((entry, binding), slot) in self.list.with_bindings().zip(&mut self.slots) {
            let Some(position) = old.list.position_of(entry) else { continue };
            let (old_binding, old_slot) = (old.list.binding(position), &old.slots[position.0]);
            let has_same_sink = binding.has_sink_of(old_binding);
            let still_holds = match old_slot.origin {
                Origin::List => old_slot.value == binding.initial,
                Origin::Source => {
                    old_binding.source == binding.source
                        && old.list.at(position).states == entry.states
                }
                // Even outside new bounds, it is what the sink has.
                Origin::Write => has_same_sink,
            };
            if still_holds {
                *slot = old_slot.clone();
            }
            slot.written = old_slot.written.clone().filter(|_| has_same_sink);
        }
    }

    pub(crate) fn write(&mut self, entry: &Entry, value: Value<'static>, now: Instant) {
        if let Some(position) = self.list.position_of(entry) {
            let value = Some(value);
            self.slots[position.0] = Slot {
                written: value.clone(),
                value,
                as_of: now,
                origin: Origin::Write,
                held_until: None,
            };
        }
    }

    /// Takes what a source gave, unless a write has overtaken the read that began at `begun`.
    pub(crate) fn sample(
        &mut self,
        entry: &Entry,
        value: Option<Value<'static>>,
        begun: Instant,
        as_of: Instant,
    ) {
        if let Some(slot) = self.list.position_of(entry).map(|position| &mut self.slots[position.0])
            && (slot.origin != Origin::Write || slot.as_of <= begun)
        {
            (slot.value, slot.as_of, slot.origin, slot.held_until) =
                (value, as_of, Origin::Source, None);
        }
    }

    /// As [`sample`](Self::sample), for a read that gave no value.
    pub(crate) fn fail(&mut self, entry: &Entry, begun: Instant, now: Instant) {
        let Some(position) = self.list.position_of(entry) else { return };
        let hold = self.list.binding(position).source.as_ref().and_then(|source| source.hold);
        match (hold, &mut self.slots[position.0]) {
            (Some(hold), slot) if slot.origin != Origin::List => {
                _ = slot.held_until.get_or_insert(now + hold)
            }
            _ => self.sample(entry, None, begun, now),
        }
    }

    pub(crate) fn last_written(&self, entry: &Entry) -> Option<Value<'static>> {
        self.slots[self.list.position_of(entry)?.0].written.clone()
    }

    /// Takes away a value that the entry's sink may not have.
    pub(crate) fn withhold(&mut self, entry: &Entry) {
        if let Some(position) = self.list.position_of(entry) {
            self.slots[position.0].value = None;
        }
    }
}

impl Device for Table {
    fn list(&self) -> &Arc<ExchangeList> {
        &self.list
    }

    fn serial(&self) -> &str {
        self.list.serial().unwrap_or(&self.host_name)
    }

    fn value(&self, position: Position, now: Instant) -> Option<Value<'_>> {
        let slot = &self.slots[position.0];
        let is_fresh =
            self.list.binding(position).max_age.is_none_or(|age| now <= slot.as_of + age);
        let is_held_too_long = slot.held_until.is_some_and(|until| now > until);
        slot.value.as_ref().filter(|_| is_fresh && !is_held_too_long).map(Value::borrowed)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::testing::list_of;

    fn values(table: &Table, now: Instant) -> Vec<Option<i64>> {
        table.list.positions().map(|(position, _)| table.value(position, now)?.as_i64()).collect()
    }

    #[test]
    fn a_value_expires_at_its_max_age() {
        let (list, start) = (list_of(&[("level", "long", "max-age = '1m'")]), Instant::now());
        let mut table = Table::new(list.clone(), String::new(), start);
        table.write(&list.entries()[0], Value::Long(1), start);
        assert_eq!(values(&table, start + Duration::from_secs(60)), [Some(1)]);
        assert_eq!(values(&table, start + Duration::from_secs(61)), [None]);
    }

    #[test]
    fn a_value_is_held_from_the_first_failure_on() {
        let list =
            list_of(&[("level", "long", "value = 0\nsource = { file = 'f', hold = '30s' }")]);
        let (entry, start) = (&list.entries()[0], Instant::now());
        let at = |seconds| start + Duration::from_secs(seconds);
        let mut table = Table::new(list.clone(), String::new(), start);
        table.fail(entry, start, start);
        assert_eq!(values(&table, start), [None], "the list's value is no reading");
        table.sample(entry, Some(Value::Long(1)), at(1), at(1));
        [60, 80].into_iter().for_each(|seconds| table.fail(entry, at(seconds), at(seconds)));
        assert_eq!([values(&table, at(90)), values(&table, at(91))], [[Some(1)], [None]]);
        table.sample(entry, Some(Value::Long(2)), at(100), at(100));
        assert_eq!(values(&table, at(200)), [Some(2)]);
    }

    #[test]
    fn a_slow_read_does_not_undo_a_write() {
        let (list, begun) = (list_of(&[("level", "long", "")]), Instant::now());
        let (entry, later) = (&list.entries()[0], begun + Duration::from_secs(1));
        let mut table = Table::new(list.clone(), String::new(), begun);
        table.write(entry, Value::Long(2), later);
        table.sample(entry, Some(Value::Long(1)), begun, later);
        assert_eq!(values(&table, later), [Some(2)]);
        table.sample(entry, Some(Value::Long(3)), later, later);
        assert_eq!(values(&table, later), [Some(3)]);
    }

    #[test]
    fn a_reload_keeps_only_values_that_mean_the_same() {
        let now = Instant::now();
        let old = list_of(&[
            ("same", "long", ""),
            ("retyped", "long", ""),
            ("renamed", "long", ""),
            ("narrowed", "long", ""),
            ("moved", "long", "source = { file = 'a' }"),
            ("untouched", "long", "value = 1"),
        ]);
        let mut table = Table::new(old.clone(), String::new(), now);
        for entry in &old.entries()[..4] {
            table.write(entry, Value::Long(7), now);
        }
        table.sample(&old.entries()[4], Some(Value::Long(7)), now, now);

        let new = list_of(&[
            ("same", "long", "value = 0"),
            ("retyped", "short", ""),
            ("other", "long", ""),
            ("narrowed", "long", "max = 5"),
            ("moved", "long", "source = { file = 'b' }"),
            ("untouched", "long", "value = 2"),
        ]);
        table.reload(new, now);
        assert_eq!(values(&table, now), [Some(7), None, None, Some(7), None, Some(2)]);
    }
}
