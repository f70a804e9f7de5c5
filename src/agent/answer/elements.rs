//! What the elements of a request come to: the values that a read gets, the agent's own counters
//! among them, or the writes to be checked.

use std::time::Instant;

use super::WriteRights;
use crate::agent::state::Device;
use crate::list::catalog::Catalog;
use crate::list::{Entry, ExchangeList, reserved};
use crate::wire::extension::{CatalogPage, LongRead, Mark, Query, Run};
use crate::wire::{Assignment, Code, Element, Index, NoValue, Reading, Value, Version};

/// Why an element stands for no index.
#[derive(Clone, Copy, Debug, thiserror::Error)]
pub(crate) enum Unresolved {
    #[error("there is no such entry")]
    NotFound,
    #[error("the index is outside 0 to 65535")]
    OutOfRange,
}

impl Unresolved {
    pub(crate) const fn code(self) -> Code {
        match self {
            Self::NotFound => Code::NOT_FOUND,
            Self::OutOfRange => Code::OUT_OF_RANGE,
        }
    }
}

/// The index that `element` stands for. Names exist only in 1.1.
fn resolve(
    list: &ExchangeList,
    element: Element<'_>,
    version: Version,
) -> Result<Index, Unresolved> {
    match element {
        Element::Index(index) => Ok(index),
        Element::Name(name) if version == Version::V1_1 => {
            let listed = list.by_name(name).map(Entry::index);
            listed.or_else(|| reserved::index_of(name)).ok_or(Unresolved::NotFound)
        }
        Element::Name(_) => Err(Unresolved::NotFound),
        Element::OutOfRange(_) => Err(Unresolved::OutOfRange),
    }
}

pub(super) fn read<'d>(
    device: &'d impl Device,
    counters: &Counters,
    run: Run,
    element: Element<'_>,
    version: Version,
    now: Instant,
) -> Reading<'d> {
    const NOT_FOUND: NoValue = NoValue::Code(Code::NOT_FOUND);
    let list = device.list();
    let index = resolve(list, element, version).map_err(|error| NoValue::Code(error.code()))?;
    Ok(match index {
        Index::PING => Value::Boolean(true),
        Index::SERIAL => device.serial().into(),
        Index::IDENTIFIER => list.identifier().into(),
        Index::SENT => counters.sent.value(),
        Index::RECEIVED => counters.received.value(),
        Index::FAILED => counters.failed.value(),
        Index::RETRIED => counters.retried.value(),
        Index::SUCCESSFUL_PER_SECOND => counters.answers_in_last_second(now).into(),
        Run::INDEX if device.catalog().is_some() => run.value(),
        Mark::INDEX => device.catalog().ok_or(NOT_FOUND)?.mark.as_str().into(),
        _ => device.exact_value(index, now).ok_or(NOT_FOUND)?.into_plain(),
    })
}

/// Appends the answer's payload.
pub(super) fn answer_query(
    query: Query,
    catalog: &Catalog,
    device: &impl Device,
    now: Instant,
    out: &mut Vec<u8>,
) {
    match query {
        Query::CatalogPage { offset } => {
            CatalogPage::write(catalog.revision, catalog.text.as_bytes(), offset, out)
        }
        Query::LongRead { first, last } => {
            let indices = &catalog.indices[catalog.indices.partition_point(|&at| at < first)..];
            let asked = indices.iter().take_while(|&&index| index <= last);
            let values = asked.map(|&index| device.exact_value(index, now));
            LongRead::write(catalog.revision, first, values, out);
        }
    }
}

/// Goes from `i32::MAX` back to 0.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Count(pub(crate) i32);

impl Count {
    pub(crate) fn increment(&mut self) {
        self.0 = self.0.checked_add(1).unwrap_or(0);
    }

    pub(crate) fn value(self) -> Value<'static> {
        Value::Integer(self.0)
    }
}

pub(crate) struct Counters {
    pub(crate) sent: Count,
    pub(crate) received: Count,
    pub(crate) failed: Count,
    pub(crate) retried: Count,
    epoch: Instant,
    /// The latest second since `epoch` with an answer. Rolling over on use needs no timer.
    second: u64,
    /// How many there were in the second before that one, and in that one.
    answers: [u16; 2],
}

impl Counters {
    pub(crate) fn new(epoch: Instant) -> Self {
        let [sent, received, failed, retried] = Default::default();
        let (second, answers) = Default::default();
        Self { sent, received, failed, retried, epoch, second, answers }
    }

    pub(crate) fn count_answer(&mut self, now: Instant) {
        self.sent.increment();
        let second = self.second_at(now);
        if second != self.second {
            (self.answers, self.second) = ([self.answers_in_last_second(now), 0], second);
        }
        self.answers[1] = self.answers[1].saturating_add(1);
    }

    pub(crate) fn answers_in_last_second(&self, now: Instant) -> u16 {
        match self.second_at(now).saturating_sub(self.second) {
            0 => self.answers[0],
            1 => self.answers[1],
            _ => 0,
        }
    }

    fn second_at(&self, now: Instant) -> u64 {
        now.saturating_duration_since(self.epoch).as_secs()
    }
}

/// One value of a write request, before any check against its entry.
#[derive(Clone, Debug)]
pub(crate) struct RawWrite {
    pub(crate) rights: WriteRights,
    pub(crate) index: Result<Index, Unresolved>,
    pub(crate) text: Box<[u8]>,
    /// What the writer takes the entry to be, if the assignment before this one said so.
    pub(crate) guard: Option<Box<[u8]>>,
}

impl RawWrite {
    /// A guard and the assignment after it are one write, whose code stands for both.
    pub(super) fn all_of(
        assignments: &[Assignment<'_>],
        list: &ExchangeList,
        version: Version,
        rights: WriteRights,
    ) -> Vec<Self> {
        let is_guard = |&Assignment { element, text }: &Assignment<'_>| {
            element == Mark::INDEX.into() && text.starts_with(b"name=")
        };
        let (mut rest, mut writes) = (assignments.iter(), Vec::new());
        while let Some(first) = rest.next() {
            let guarded = is_guard(first).then(|| rest.next()).flatten();
            let &Assignment { element, text } = guarded.unwrap_or(first);
            let (index, guard) =
                (resolve(list, element, version), guarded.map(|_| first.text.into()));
            writes.push(Self { rights, index, text: text.into(), guard });
        }
        writes
    }
}
