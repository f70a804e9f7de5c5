//! What is wrong with something that a person wrote, before it has a file and a line.

use std::cell::Cell;
use std::fmt::{self, Display};

use serde::de;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Problem {
    pub(crate) cause: String,
    pub(crate) remedy: Option<String>,
}

thread_local! {
    /// A deserializer's error holds only text, so the whole problem travels beside it.
    static RAISED: Cell<Option<Problem>> = const { Cell::new(None) };
}

impl Problem {
    pub(crate) fn new(cause: impl Display, remedy: impl Display) -> Self {
        Self { cause: cause.to_string(), remedy: Some(remedy.to_string()) }
    }

    pub(crate) fn without_remedy(cause: impl Display) -> Self {
        Self { cause: cause.to_string(), remedy: None }
    }

    /// Puts `context` before the cause.
    pub(crate) fn prefixed(self, context: impl Display) -> Self {
        Self { cause: format!("{context}{}", self.cause), ..self }
    }

    /// Fails a `Deserialize` implementation.
    pub(crate) fn raise<E: de::Error>(self) -> E {
        let error = E::custom(&self.cause);
        RAISED.set(Some(self));
        error
    }

    /// The problem that was [raised](Self::raise) as the error with this message.
    pub(super) fn raised_as(message: &str) -> Option<Self> {
        RAISED.take().filter(|problem| problem.cause == message)
    }
}

/// On one line, for a flag or a log.
impl Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.cause)?;
        self.remedy.iter().try_for_each(|remedy| write!(f, "; {remedy}"))
    }
}

impl std::error::Error for Problem {}
