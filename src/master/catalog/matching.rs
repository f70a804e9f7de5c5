//! Finds the entries of a fleet's list in a device's catalog.

use std::collections::HashSet;

use super::{Source, Withheld};
use crate::list::{Binding, Entry, ExchangeList, Identifier};
use crate::wire::Index;

pub(super) struct Matcher<'a> {
    given: &'a ExchangeList,
    catalog: &'a ExchangeList,
    given_names: HashSet<&'a str>,
}

impl<'a> Matcher<'a> {
    pub(super) fn new(given: &'a ExchangeList, catalog: &'a ExchangeList) -> Self {
        let given_names = given.all_positions().map(|(_, entry)| entry.name()).collect();
        Self { given, catalog, given_names }
    }

    /// The given list, with the device's rows in place of each entry that has rows.
    pub(super) fn list_with_rows(&self) -> ExchangeList {
        let (mut entries, mut taken) = (self.given.entries().to_vec(), HashSet::new());
        for (_, template, rows) in self.given.templates() {
            for &position in self.catalog.all_named(template.name()) {
                let found = self.catalog.at(position);
                let mut fixed = template.labels.pairs();
                if fixed.all(|(name, value)| found.labels.get(name) == Some(value))
                    && !rows.excludes(&found.labels)
                    && self.given.namesake(found).is_none()
                    && taken.insert(position)
                {
                    entries.push(template.row(found.index(), &found.labels));
                }
            }
        }
        let entries = entries.into_iter().map(|entry| (entry, Binding::default())).collect();
        ExchangeList::new(None, Identifier::Implied(self.given.identifier().to_owned()), entries)
    }

    pub(super) fn source_of(&self, entry: &Entry) -> Source {
        if let Some(position) = self.catalog.namesake(entry) {
            // Where one side states no unit, the name is evidence enough.
            let units = entry.unit().zip(self.catalog.at(position).unit());
            return match units {
                Some((own, found)) if own != found => Source::Withheld(Withheld::Mismatch),
                _ => Source::Catalog(position),
            };
        }
        let at_index = self.catalog.position(entry.index());
        let is_another = at_index.is_some_and(|at| self.is_another(entry, self.catalog.at(at)));
        match at_index {
            _ if !is_another && self.other_identifier().is_none() => {
                at_index.map_or(Source::Withheld(Withheld::NotFound), Source::Catalog)
            }
            _ if entry.is_optional => Source::Withheld(Withheld::NotFound),
            _ => Source::Withheld(Withheld::Mismatch),
        }
    }

    /// The first thing on which `list`, which has its rows, and the catalog disagree.
    pub(super) fn disagreement(&self, list: &ExchangeList) -> Option<String> {
        let on_entry = |entry: &Entry| {
            let difference = match self.catalog.namesake(entry) {
                Some(position) => difference(entry, self.catalog.at(position))?,
                None if entry.is_optional => return None,
                None => "is not".to_owned(),
            };
            Some(format!("`{}` {difference} on the device", entry.id()))
        };
        self.other_identifier()
            .map(|stated| other_identifier(stated, self.catalog.identifier()))
            .or_else(|| list.entries().iter().find_map(on_entry))
    }

    /// Whether `found`, which has the index of `entry`, cannot be that entry under a new name.
    fn is_another(&self, entry: &Entry, found: &Entry) -> bool {
        let has_other_labels =
            !entry.labels.is_empty() && !found.labels.is_empty() && entry.labels != found.labels;
        let has_other_unit = entry.unit().is_some_and(|unit| found.unit() != Some(unit));
        has_other_unit || self.given_names.contains(found.name()) || has_other_labels
    }

    fn other_identifier(&self) -> Option<&str> {
        self.given.stated_identifier().filter(|&stated| stated != self.catalog.identifier())
    }
}

pub(super) fn other_identifier(stated: &str, found: &str) -> String {
    format!("the list is for `{stated}`, and the device is `{found}`")
}

fn difference(entry: &Entry, found: &Entry) -> Option<String> {
    // A row has whichever index was free.
    let moved = Some(found.index()).filter(|&at| at != entry.index() && entry.labels.is_empty());
    if found.unit() != entry.unit() {
        Some(found.unit().map_or("has no unit".to_owned(), |unit| format!("is in {unit}")))
    } else if !entry.accepts_type(found.ty()) {
        Some(format!("is a {}", found.ty()))
    } else if found.kind() != entry.kind() {
        Some(format!("is a {}", found.kind()))
    } else {
        moved.map(|Index(index)| format!("has the index {index}"))
    }
}
