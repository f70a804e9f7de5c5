//! The value of one entry or row, and where it came from.

use std::time::{Duration, Instant};

use crate::list::Binding;
use crate::wire::Value;

#[derive(Clone)]
pub(super) struct Slot {
    value: Option<Value<'static>>,
    /// When the value was known to be true.
    as_of: Instant,
    origin: Origin,
    /// Set while its source fails, and the value is held.
    held_until: Option<Instant>,
    /// What the last write or restore put in effect, whatever a source has said since.
    pub(super) written: Option<Value<'static>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Origin {
    List,
    Source,
    /// With the time at which the write ended.
    Write(Instant),
}

impl Slot {
    pub(super) fn new(initial: Option<Value<'static>>, now: Instant) -> Self {
        Self { value: initial, as_of: now, origin: Origin::List, held_until: None, written: None }
    }

    /// Takes over, into a new slot, what still holds after a reload.
    pub(super) fn inherit(&mut self, old: &Self, reads_alike: bool, write_holds: bool) {
        let still_holds = match old.origin {
            Origin::List => old.value == self.value,
            Origin::Source => reads_alike,
            // Even outside new bounds, it is what the sink has.
            Origin::Write(_) => write_holds,
        };
        if still_holds {
            *self = old.clone();
        } else if let Origin::Write(ended) = old.origin {
            self.mark_unknown(ended);
        }
        self.written = old.written.clone().filter(|_| write_holds);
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
            value,
            as_of: now,
            origin: Origin::Write(now),
            held_until: None,
        };
    }

    /// Takes what a source gave, unless a write has overtaken the read that began at `begun`.
    pub(super) fn sample(&mut self, value: Option<Value<'static>>, begun: Instant, as_of: Instant) {
        if !matches!(self.origin, Origin::Write(ended) if ended > begun) {
            (self.value, self.as_of, self.origin, self.held_until) =
                (value, as_of, Origin::Source, None);
        }
    }

    pub(super) fn fail(&mut self, binding: &Binding, begun: Instant, now: Instant) {
        match binding.source.as_ref().and_then(|source| source.hold) {
            Some(hold) if self.origin != Origin::List => {
                _ = self.held_until.get_or_insert(now + hold)
            }
            _ => self.sample(None, begun, now),
        }
    }

    /// A write has put an end to the list's value, and left none that can be vouched for.
    pub(super) fn mark_unknown(&mut self, now: Instant) {
        (self.value, self.as_of, self.origin) = (None, now, Origin::Write(now));
    }

    pub(super) fn withhold(&mut self) {
        self.value.take_if(|_| self.origin == Origin::List);
    }

    /// Makes the value older by `age`.
    pub(super) fn backdate(&mut self, age: Duration) {
        for time in [Some(&mut self.as_of), self.held_until.as_mut()].into_iter().flatten() {
            // On Linux, an `Instant` may lie before the boot.
            *time = time.checked_sub(age).unwrap_or(*time);
        }
    }
}
