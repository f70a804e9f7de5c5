//! Where an entry's value comes from, and where a written one goes.

mod path_pattern;
mod pick;
mod resource;
mod rows;
mod scaling;
mod sink;
mod source;

use std::time::Duration;

pub(crate) use self::path_pattern::PathPattern;
pub(crate) use self::pick::{Locator, Pattern, Pick, Pointer, Valid};
pub(crate) use self::resource::{Program, Resource};
pub(crate) use self::rows::Rows;
pub(crate) use self::scaling::Scaling;
pub(crate) use self::sink::Sink;
pub(crate) use self::source::{Baud, BuiltIn, Input, Mode, Reader, Source};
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
    /// Whether its sink has what was written under `old`.
    pub(crate) fn has_sink_of(&self, old: &Self) -> bool {
        let Some(sink) = &self.sink else { return true };
        old.sink.as_ref().is_some_and(|old| old.has_same_effect(sink))
    }

    /// Whether time alone can take its value away.
    pub(crate) fn may_expire(&self) -> bool {
        self.max_age.is_some() || self.source.as_ref().is_some_and(|source| source.hold.is_some())
    }
}
