//! Why an entry has no value.

use std::fmt::{self, Display};
use std::io;

use crate::agent::io::remedy_for_refusal;
use crate::text::Printable;

/// How much of a source's text is shown.
const EXCERPT_CHARS: usize = 100;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct SourceError {
    pub(crate) cause: String,
    /// The start of the text that did not do.
    pub(crate) seen: Option<String>,
    pub(crate) remedy: Option<String>,
}

impl SourceError {
    pub(super) fn new(cause: impl Display) -> Self {
        Self { cause: cause.to_string(), seen: None, remedy: None }
    }

    pub(super) fn seen(self, text: &str) -> Self {
        let mut excerpt: String = text.chars().take(EXCERPT_CHARS).collect();
        if excerpt.len() < text.len() {
            excerpt.push('…');
        }
        Self { seen: Some(excerpt), ..self }
    }

    pub(super) fn remedy(self, remedy: impl Display) -> Self {
        Self { remedy: Some(remedy.to_string()), ..self }
    }
}

impl From<io::Error> for SourceError {
    fn from(error: io::Error) -> Self {
        let remedy = match error.kind() {
            io::ErrorKind::NotFound => {
                Some("check the path, and that the device or the program is there")
            }
            io::ErrorKind::TimedOut => {
                Some("raise `timeout`, or add follow = true if it never ends")
            }
            _ => remedy_for_refusal(&error),
        };
        Self { remedy: remedy.map(str::to_owned), ..Self::new(error) }
    }
}

/// On one line, for the log.
impl Display for SourceError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Printable(&self.cause).fmt(f)?;
        self.seen.iter().try_for_each(|seen| write!(f, " (saw `{}`)", Printable(seen)))?;
        self.remedy.iter().try_for_each(|remedy| write!(f, "; {}", Printable(remedy)))
    }
}
