//! A device as its requests see it.

use std::sync::Arc;
use std::time::Instant;

use crate::list::{ExchangeList, Position};
use crate::wire::Value;

/// What a responder reads from.
pub(crate) trait Device {
    fn list(&self) -> &Arc<ExchangeList>;
    fn serial(&self) -> &str;
    fn value(&self, position: Position, now: Instant) -> Option<Value<'_>>;
}
