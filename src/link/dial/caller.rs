//! What a protocol provides for the device's end of a link.

use std::time::Instant;

use crate::link::session::Session;
use crate::list::{Entry, ExchangeList};
use crate::wire::{Code, Index, Value};

/// The device's end of a link. Its events are the master's writes.
pub(crate) trait Caller: Session<Event: Send> + Send + 'static {
    const PROTOCOL: &'static str;
    /// The `link` label of the metrics.
    const LABEL: &'static str;
    /// What tells the master which write an answer is for.
    type WriteId: Send + 'static;

    fn carries(entry: &Entry) -> bool;

    fn is_logged_in(&self) -> bool;

    /// An error says why the value has no form on this link.
    fn report(
        &mut self,
        now: Instant,
        entry: &Entry,
        value: Option<&Value<'_>>,
    ) -> Result<(), String>;

    fn parse_write(
        event: Self::Event,
        list: &ExchangeList,
    ) -> (Self::WriteId, Result<Write, RejectedWrite>);

    fn answer(&mut self, id: Self::WriteId, code: Code);
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Write {
    pub(in crate::link) index: Index,
    pub(in crate::link) text: Vec<u8>,
}

/// A write that never reaches an entry.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct RejectedWrite {
    pub(in crate::link) code: Code,
    pub(in crate::link) cause: String,
}
