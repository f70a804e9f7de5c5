//! Where a written value goes.

use std::time::Duration;

use super::{Resource, Scaling};

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Sink {
    pub(crate) resource: Resource,
    pub(crate) scaling: Option<Scaling>,
    /// A command's last argument, with [`PLACEHOLDER`](Self::PLACEHOLDER) for the value.
    pub(crate) argument: Option<String>,
    pub(crate) timeout: Duration,
}

impl Sink {
    pub(crate) const PLACEHOLDER: &str = "{}";

    pub(super) fn has_same_effect(&self, other: &Self) -> bool {
        (&self.resource, self.scaling, &self.argument)
            == (&other.resource, other.scaling, &other.argument)
    }
}
