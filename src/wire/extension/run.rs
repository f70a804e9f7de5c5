//! The number that tells one run of an agent from the next.

use crate::wire::{Index, Reading, Value};

/// An agent draws it as it starts. A write request whose first assignment gives it to
/// [`Run::INDEX`] is applied by that run alone, so it can be repeated across a restart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Run(pub(crate) i64);

impl Run {
    /// It has this meaning only on a device that shows the [`Mark`](super::Mark).
    pub(crate) const INDEX: Index = Index(99);

    pub(crate) fn from_reading(reading: &Reading<'_>) -> Option<Self> {
        let Ok(Value::Long(number)) = reading else { return None };
        Some(Self(*number))
    }

    pub(crate) fn value(self) -> Value<'static> {
        Value::Long(self.0)
    }
}
