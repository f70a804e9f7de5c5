//! Whether a write is allowed, and why not.

use std::sync::Arc;

use super::access::WriteRights;
use crate::list::{Access, Entry, ExchangeList, Misfit, Position, reserved};
use crate::text::Printable;
use crate::wire::{Code, Element, Index, Value};

/// A write that has passed every check, and waits to be applied.
#[derive(Clone, Debug)]
pub(crate) struct Change {
    /// The list at the time of the check, which a reload may replace meanwhile.
    pub(super) list: Arc<ExchangeList>,
    pub(crate) position: Position,
    pub(crate) value: Value<'static>,
}

/// How a write ended.
pub(crate) type Verdict = Result<(), Refusal>;

#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum Refusal {
    #[error("there is no such entry")]
    NotFound,
    #[error("the index is outside 0 to 65535")]
    OutOfRange,
    #[error("`{entry}` is not written: {cause}")]
    Refused { entry: String, cause: Cause },
}

#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum Cause {
    #[error("it is read-only")]
    ReadOnly,
    #[error("it is local-write, and the sender is not on loopback")]
    NotLocal,
    #[error("the sender is not covered by --allow-write")]
    NotAllowed,
    #[error("the value does not fit: {0}")]
    Misfit(Misfit),
    #[error("too many writes are waiting")]
    QueueFull,
    #[error("the program refused it: {}", Printable(.0))]
    Vetoed(String),
    #[error("it cannot be stored: {0}")]
    Store(String),
    #[error("its sink failed: {}", Printable(.0))]
    Sink(String),
    #[error("a reload has changed the entry")]
    Reloaded,
}

impl Refusal {
    pub(super) fn new(entry: &str, cause: Cause) -> Self {
        Self::Refused { entry: entry.to_owned(), cause }
    }
}

pub(crate) fn code_of(verdict: &Verdict) -> Code {
    match verdict {
        Ok(()) => Code::OK,
        Err(Refusal::NotFound) => Code::NOT_FOUND,
        Err(Refusal::Refused { .. }) => Code::REFUSED,
        Err(Refusal::OutOfRange) => Code::OUT_OF_RANGE,
    }
}

/// The index that `element` stands for. Names exist only where `names` says so.
pub(super) fn resolve(
    list: &ExchangeList,
    element: Element<'_>,
    names: bool,
) -> Result<Index, Refusal> {
    match element {
        Element::Index(index) => Ok(index),
        Element::Name(name) if names => {
            let listed = list.by_name(name).map(Entry::index);
            listed.or_else(|| reserved::index_of(name)).ok_or(Refusal::NotFound)
        }
        Element::Name(_) => Err(Refusal::NotFound),
        Element::OutOfRange(_) => Err(Refusal::OutOfRange),
    }
}

impl Change {
    pub(super) fn check(
        list: &Arc<ExchangeList>,
        rights: WriteRights,
        index: Index,
        text: &[u8],
    ) -> Result<Self, Refusal> {
        if let Some(name) = reserved::name_of(index) {
            return Err(Refusal::new(name, Cause::ReadOnly));
        }
        let position = list.position(index).ok_or(Refusal::NotFound)?;
        let entry = list.at(position);
        let value = match entry.access() {
            Access::ReadOnly => Err(Cause::ReadOnly),
            Access::ReadWrite if !rights.read_write => Err(Cause::NotAllowed),
            Access::LocalWrite if !rights.local_write => Err(Cause::NotLocal),
            Access::ReadWrite | Access::LocalWrite => entry.parse(text).map_err(Cause::Misfit),
        };
        let value = value.map_err(|cause| Refusal::new(entry.name(), cause))?;
        Ok(Self { list: Arc::clone(list), position, value })
    }

    pub(crate) fn entry(&self) -> &Entry {
        self.list.at(self.position)
    }

    pub(super) fn refuse(&self, cause: Cause) -> Refusal {
        Refusal::new(self.entry().name(), cause)
    }
}
