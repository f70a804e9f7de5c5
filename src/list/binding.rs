//! Where an entry's value comes from, and where a written one goes.

use std::fmt;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use crate::wire::{Decimal, Value};

/// What ties an entry to the device that it is on. Only an agent needs it.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Binding {
    pub(crate) initial: Option<Value<'static>>,
    pub(crate) persist: bool,
    pub(crate) source: Option<Source>,
    pub(crate) sink: Option<Sink>,
    pub(crate) max_age: Option<Duration>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Source {
    pub(crate) resource: Resource,
    pub(crate) extraction: Extraction,
    pub(crate) every: Duration,
    pub(crate) timeout: Duration,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Sink {
    pub(crate) resource: Resource,
    pub(crate) timeout: Duration,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Resource {
    File(PathBuf),
    Command(Program),
}

/// A command, run without a shell.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Program {
    pub(crate) path: PathBuf,
    pub(crate) arguments: Vec<String>,
    /// The list's directory, so that paths among the arguments are relative to the list too.
    pub(crate) directory: Option<PathBuf>,
}

/// How a value is found in a source's text.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Extraction {
    /// Take the first line that starts so.
    pub(crate) line: Option<String>,
    pub(crate) field: Option<NonZeroUsize>,
    /// The scale and the offset, if either is given.
    pub(crate) scaling: Option<(Decimal, Decimal)>,
}

impl Binding {
    /// Whether its sink has what was written under `old`.
    pub(crate) fn has_sink_of(&self, old: &Self) -> bool {
        let Some(sink) = &self.sink else { return true };
        old.sink.as_ref().is_some_and(|old| old.resource == sink.resource)
    }
}

impl fmt::Display for Resource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File(path) | Self::Command(Program { path, .. }) => path.display().fmt(f),
        }
    }
}
