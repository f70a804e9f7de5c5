//! How a value is found in a source's text.

use std::fmt;
use std::num::NonZeroUsize;

use regex_lite::{Regex, RegexBuilder};

use super::Scaling;
use crate::input::Problem;
use crate::wire::Value;

/// The steps, in the order in which they narrow the text down.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Pick {
    pub(crate) locator: Option<Locator>,
    pub(crate) field: Option<NonZeroUsize>,
    pub(crate) pattern: Option<Pattern>,
    /// Readings that stand for a failure.
    pub(crate) invalid: Vec<String>,
    pub(crate) scaling: Option<Scaling>,
    pub(crate) valid: Valid,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Locator {
    /// The line that starts so.
    Line(String),
    Key(String),
    Json(Pointer),
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Valid {
    pub(crate) min: Option<Value<'static>>,
    pub(crate) max: Option<Value<'static>>,
}

/// A JSON pointer, as in RFC 6901.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Pointer(pub(crate) Vec<String>);

impl Pointer {
    pub(crate) fn parse(text: &str) -> Result<Self, Problem> {
        let Some(tokens) = text.strip_prefix('/') else {
            if text.is_empty() {
                return Ok(Self(Vec::new()));
            }
            let meant =
                text.trim_start_matches(['$', '.']).replace(['.', '['], "/").replace(']', "");
            let remedy = format!("put a / before each step, as in \"/{meant:.80}\"");
            return Err(Problem::new(format!("`{text:.80}` is no JSON pointer"), remedy));
        };
        if tokens.split('~').skip(1).any(|escaped| !escaped.starts_with(['0', '1'])) {
            return Err(Problem::new(
                "this pointer has a stray ~",
                "write ~0 for a ~ in a name, and ~1 for a /",
            ));
        }
        Ok(Self(
            tokens.split('/').map(|token| token.replace("~1", "/").replace("~0", "~")).collect(),
        ))
    }
}

impl fmt::Display for Pointer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0
            .iter()
            .try_for_each(|token| write!(f, "/{}", token.replace('~', "~0").replace('/', "~1")))
    }
}

/// A regular expression, and which of its groups is the value.
#[derive(Clone, Debug)]
pub(crate) struct Pattern {
    regex: Regex,
    value_group: usize,
}

impl Pattern {
    /// Matching takes time in proportion to this, times the text's length.
    const MAX_COMPILED_BYTES: usize = 64 << 10;

    pub(crate) fn new(text: &str) -> Result<Self, Problem> {
        let built = RegexBuilder::new(text)
            .multi_line(true)
            .crlf(true)
            .size_limit(Self::MAX_COMPILED_BYTES)
            .build();
        let regex = built.map_err(|error| {
            Problem::new(
                format!("this pattern cannot be used: {error}"),
                "put a \\ before a ( [ { * + or ? that stands for itself; there is no look-around and no backreference",
            )
        })?;
        if regex.captures_len() < 2 {
            return Err(Problem::new(
                "this pattern has no group",
                "put the value in parentheses, as in 'temp=([0-9.]+)'",
            ));
        }
        let value_group = regex.capture_names().position(|name| name == Some("value")).unwrap_or(1);
        Ok(Self { regex, value_group })
    }

    /// The value in the first match.
    pub(crate) fn find<'a>(&self, text: &'a str) -> Option<&'a str> {
        Some(self.regex.captures(text)?.get(self.value_group)?.as_str())
    }
}

impl PartialEq for Pattern {
    fn eq(&self, other: &Self) -> bool {
        self.regex.as_str() == other.regex.as_str()
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.regex.fmt(f)
    }
}
