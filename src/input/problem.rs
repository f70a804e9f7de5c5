//! What is wrong with something that a person wrote, before it has a file and a line.

use std::fmt::{self, Display};

use serde::de;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Problem {
    pub(crate) cause: String,
    pub(crate) remedy: Option<String>,
}

/// A deserializer's error holds only text, so the remedy travels in it after this.
const BEFORE_REMEDY: &str = "\n  help: ";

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
        match self.remedy {
            Some(remedy) => E::custom(format_args!("{}{BEFORE_REMEDY}{remedy}", self.cause)),
            None => E::custom(self.cause),
        }
    }

    /// The problem with a remedy that was [raised](Self::raise) as the error with this message.
    pub(super) fn raised_as(message: &str) -> Option<Self> {
        message.rsplit_once(BEFORE_REMEDY).map(|(cause, remedy)| Self::new(cause, remedy))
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
