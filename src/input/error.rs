//! The error for a bad file: where, what, and what to do about it.

use std::fmt::{self, Display};
use std::io;
use std::path::{Path, PathBuf};

use serde::de;

use crate::text::Printable;

/// How much of the offending line is shown.
const EXCERPT_CHARS: usize = 160;

/// A file that cannot be used. `Display` gives file, line, the offending text and the remedy.
#[derive(Debug)]
pub struct FileError(Box<Details>);

#[derive(Debug)]
struct Details {
    path: PathBuf,
    /// The line's number, from 1, and its text.
    line: Option<(usize, String)>,
    problem: Problem,
    /// The file and line that led to this file.
    named_in: Option<(PathBuf, usize)>,
}

impl FileError {
    pub(crate) fn new(path: &Path, problem: impl Display) -> Self {
        Self::from_problem(path, Problem::without_remedy(problem))
    }

    pub(crate) fn from_problem(path: &Path, problem: Problem) -> Self {
        Self(Box::new(Details { path: path.to_owned(), line: None, problem, named_in: None }))
    }

    pub(crate) fn unreadable(path: &Path, cause: &io::Error) -> Self {
        Self::new(path, format!("cannot read the file: {cause}"))
    }

    pub(crate) fn at_line(mut self, number: usize, text: &str) -> Self {
        self.0.line = Some((number, text.trim().chars().take(EXCERPT_CHARS).collect()));
        self
    }

    pub(crate) fn named_in(mut self, path: &Path, line: usize) -> Self {
        self.0.named_in = Some((path.to_owned(), line));
        self
    }

    pub(crate) fn remedy(mut self, remedy: impl Display) -> Self {
        self.0.problem.remedy = Some(remedy.to_string());
        self
    }
}

impl Display for FileError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Details { path, line, problem: Problem { cause, remedy }, named_in } = &*self.0;
        let (path, problem) = (path.display(), Printable(cause));
        match line {
            Some((number, text)) => {
                write!(f, "{path}:{number}: {problem}\n{number:>6} | {}", Printable(text))?;
            }
            None => write!(f, "{path}: {problem}")?,
        }
        if let Some((path, line)) = named_in {
            write!(f, "\n  from: {}:{line}", path.display())?;
        }
        match remedy {
            Some(remedy) => write!(f, "\n  help: {}", Printable(remedy)),
            None => Ok(()),
        }
    }
}

impl std::error::Error for FileError {}

/// Suggests the choice that `word` is probably a slip for.
pub(crate) fn did_you_mean<'a>(
    word: &str,
    choices: impl IntoIterator<Item = &'a str>,
) -> Option<String> {
    let word: String = word.chars().take(EXCERPT_CHARS).flat_map(char::to_lowercase).collect();
    choices
        .into_iter()
        .map(|choice| (strsim::osa_distance(&word, &choice.to_lowercase()), choice))
        .filter(|&(distance, choice)| distance <= (choice.len() / 3).max(1))
        .min()
        .map(|(_, choice)| format!("did you mean `{choice}`?"))
}

/// The remedy for a `word` that is none of the `choices`.
pub(crate) fn one_of(word: &str, choices: &[&str]) -> String {
    did_you_mean(word, choices.iter().copied())
        .unwrap_or_else(|| format!("use one of: {}", choices.join(", ")))
}

/// What is wrong with something that a person wrote, before it has a file and a line.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Problem {
    pub(crate) cause: String,
    pub(crate) remedy: Option<String>,
}

/// A deserializer's error holds only text, so it has the cause, this separator, and the remedy.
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

    /// Undoes [`raise`](Self::raise), given the error's message. `None` if that holds no remedy.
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
