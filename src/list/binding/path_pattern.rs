//! A path with `*` or `{label}` in it, which stands for the files that match.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use regex_lite::Regex;

use crate::list::series::is_identifier;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct PathPattern {
    pub(crate) path: PathBuf,
    /// Without this, braces stand for themselves.
    pub(crate) has_labels: bool,
}

enum PathPiece<'a> {
    Literal(&'a str),
    Star,
    Label(&'a str),
}

impl PathPattern {
    pub(crate) fn label_names(&self) -> Vec<String> {
        let names = |component: &Path| -> Vec<_> {
            let component = component.to_string_lossy();
            let label = |piece| {
                if let PathPiece::Label(name) = piece { Some(name.to_owned()) } else { None }
            };
            self.pieces(&component).filter_map(label).collect()
        };
        self.path.iter().map(Path::new).flat_map(names).collect()
    }

    /// What a name must match to stand for `component`, with a group for each label. `None` if
    /// that stands only for itself.
    pub(crate) fn matcher(&self, component: &str) -> Option<Regex> {
        if self.pieces(component).all(|piece| matches!(piece, PathPiece::Literal(_))) {
            return None;
        }
        let regex_of = |piece| match piece {
            PathPiece::Literal(text) => regex_lite::escape(text),
            PathPiece::Star => ".*".to_owned(),
            PathPiece::Label(name) => format!("(?<{name}>.+)"),
        };
        Regex::new(&format!("^{}$", self.pieces(component).map(regex_of).collect::<String>())).ok()
    }

    /// Whether `path` is one of those that it stands for.
    pub(crate) fn covers(&self, path: &Path) -> bool {
        let is_match = |(own, name): (&OsStr, &OsStr)| {
            own == name
                || self
                    .matcher(&own.to_string_lossy())
                    .is_some_and(|matcher| matcher.is_match(&name.to_string_lossy()))
        };
        self.path.iter().count() == path.iter().count() && self.path.iter().zip(path).all(is_match)
    }

    fn pieces<'a>(&self, mut rest: &'a str) -> impl Iterator<Item = PathPiece<'a>> {
        std::iter::from_fn(move || {
            let braced = rest.strip_prefix('{').and_then(|inside| inside.split_once('}'));
            let piece;
            (piece, rest) = match braced {
                Some((name, after)) if self.has_labels && is_identifier(name) => {
                    (PathPiece::Label(name), after)
                }
                _ => match rest.split_at(rest.chars().next()?.len_utf8()) {
                    ("*", after) => (PathPiece::Star, after),
                    (character, after) => (PathPiece::Literal(character), after),
                },
            };
            Some(piece)
        })
    }
}
