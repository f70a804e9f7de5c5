//! A device as its requests see it.

use std::sync::Arc;
use std::time::Instant;

use crate::list::catalog::Catalog;
use crate::list::{ExchangeList, Position};
use crate::wire::{Index, Value};

/// What a responder reads from.
pub(crate) trait Device {
    fn list(&self) -> &Arc<ExchangeList>;
    fn serial(&self) -> &str;
    /// `None` for a simulated device that knows only plain MarathonTP.
    fn catalog(&self) -> Option<&Catalog>;

    /// The value of an entry or a row. A string may hold any character.
    fn exact_value(&self, index: Index, now: Instant) -> Option<Value<'_>>;

    /// An entry's value, as a plain read gives it.
    fn value(&self, position: Position, now: Instant) -> Option<Value<'_>> {
        self.exact_value(self.list().at(position).index(), now).map(Value::into_plain)
    }
}
