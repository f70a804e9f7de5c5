//! Where an entry's value comes from, and where a written one goes.

mod path_pattern;
mod pick;
mod resource;
mod source;

use std::time::Duration;

pub(crate) use self::path_pattern::PathPattern;
pub(crate) use self::pick::{Locator, Pick, Pointer, Scaling, TextPattern, Valid};
pub(crate) use self::resource::{Program, Resource};
pub(crate) use self::source::{Baud, BuiltIn, Input, ReadMode, Source, SourceReader};
use super::EntryLabels;
use crate::wire::Value;

/// What ties an entry to the device that it is on. Only an agent needs it.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Binding {
    pub(crate) initial: Option<Value<'static>>,
    pub(crate) persist: bool,
    pub(crate) source: Option<Source>,
    pub(crate) rows: Option<Rows>,
    pub(crate) sink: Option<Sink>,
    pub(crate) max_age: Option<Duration>,
}

impl Binding {
    /// Whether a value that was written under `old` has reached this binding's sink, if it has one.
    pub(crate) fn has_sink_of(&self, old: &Self) -> bool {
        let Some(sink) = &self.sink else { return true };
        old.sink.as_ref().is_some_and(|old| old.has_same_effect(sink))
    }

    /// Whether time alone can take its value away.
    pub(crate) fn may_expire(&self) -> bool {
        self.max_age.is_some() || self.source.as_ref().is_some_and(|source| source.hold.is_some())
    }
}

/// Where a written value goes.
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

    fn has_same_effect(&self, other: &Self) -> bool {
        (&self.resource, self.scaling, &self.argument)
            == (&other.resource, other.scaling, &other.argument)
    }
}

/// Makes an entry stand for many: one for each file, member or match that its source finds.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Rows {
    /// How many indices it takes, from its own on.
    pub(crate) count: u16,
    /// Of the labels that its source gives each row.
    pub(crate) label_names: Vec<String>,
    /// For a label's name, the values that make no row.
    pub(crate) exclude: Vec<(String, TextPattern)>,
}

impl Rows {
    pub(crate) fn excludes(&self, labels: &EntryLabels) -> bool {
        self.exclude
            .iter()
            .any(|(name, pattern)| labels.get(name).is_some_and(|value| pattern.matches(value)))
    }
}
