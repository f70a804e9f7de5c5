//! What a fleet may have, but is probably not meant.

use std::collections::BTreeSet;
use std::fmt::Display;
use std::path::Path;

use crate::text::Printable;

/// Each is there once.
#[derive(Clone, Default)]
pub(crate) struct Warnings(BTreeSet<String>);

impl Warnings {
    pub(super) fn add(&mut self, warning: String) {
        self.0.insert(warning);
    }

    pub(super) fn add_about(&mut self, path: &Path, warning: impl Display) {
        self.add(Printable(&format!("{}: {warning}", path.display())).to_string());
    }

    pub(crate) fn extend(&mut self, more: Self) {
        self.0.extend(more.0);
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &String> {
        self.0.iter()
    }

    pub(crate) fn since<'a>(&'a self, earlier: &'a Self) -> impl Iterator<Item = &'a String> {
        self.0.difference(&earlier.0)
    }
}

/// Many cases of one kind, which make one warning.
#[derive(Default)]
pub(super) struct Cases {
    first: Option<String>,
    count: usize,
}

impl Cases {
    pub(super) fn note(&mut self, describe: impl FnOnce() -> String) {
        self.first.get_or_insert_with(describe);
        self.count += 1;
    }

    pub(super) fn report(self, path: &Path, warnings: &mut Warnings) {
        let Some(first) = self.first else { return };
        match self.count - 1 {
            0 => warnings.add_about(path, first),
            more => warnings.add_about(path, format_args!("{first} (and {more} more like this)")),
        }
    }
}
