//! What must be unique in a list.

use std::collections::{BTreeSet, HashMap};

use crate::input::{Document, FileError};
use crate::list::file::EntryTable;
use crate::list::{Binding, Entry, EntryLabels, series};

/// The offsets of an entry's keys.
#[derive(Clone, Copy)]
pub(super) struct Places {
    pub(super) index: usize,
    pub(super) name: usize,
    pub(super) topic: usize,
}

impl Places {
    pub(super) fn of(table: &EntryTable) -> Self {
        let (index, name) = (table.index.span().start, table.name.span().start);
        Self { index, name, topic: table.topic.as_ref().map_or(name, |topic| topic.span().start) }
    }
}

/// The indices, names and topics that are taken, each with the offset in the file where it first stands.
pub(super) struct ListClaims<'a> {
    document: &'a Document,
    indices: HashMap<u16, usize>,
    names: HashMap<String, Namesakes>,
    series: HashMap<String, usize>,
    topics: HashMap<u8, usize>,
}

/// The entries that share a name.
struct Namesakes {
    first: (Entry, usize),
    fixed: HashMap<EntryLabels, usize>,
    /// For those with rows: their fixed labels, and the names of all their labels.
    with_rows: Vec<(EntryLabels, BTreeSet<String>, usize)>,
}

impl<'a> ListClaims<'a> {
    pub(super) fn new(document: &'a Document) -> Self {
        Self {
            document,
            indices: HashMap::new(),
            names: HashMap::new(),
            series: HashMap::new(),
            topics: HashMap::new(),
        }
    }

    pub(super) fn add(
        &mut self,
        entry: &Entry,
        binding: &Binding,
        places: Places,
    ) -> Result<(), FileError> {
        let count = binding.rows.as_ref().map_or(1, |rows| rows.count);
        for index in (entry.index().0..=u16::MAX).take(count.into()) {
            if let Some(first) = self.indices.insert(index, places.index) {
                let what = format!("index `{index}`");
                return Err(self.taken(&what, first, places.index).remedy("pick an unused index"));
            }
        }
        if let Some(topic) = entry.topic
            && let Some(first) = self.topics.insert(topic.number, places.topic)
        {
            let what = format!("topic `{}`", topic.number);
            return Err(self.taken(&what, first, places.topic).remedy("pick an unused topic"));
        }
        let is_first = !self.names.contains_key(entry.name());
        self.add_name(entry, binding, places.name)?;
        if is_first { self.add_series(entry, places.name) } else { Ok(()) }
    }

    fn add_name(&mut self, entry: &Entry, binding: &Binding, here: usize) -> Result<(), FileError> {
        let namesakes = self.names.entry(entry.name().to_owned()).or_insert_with(|| Namesakes {
            first: (entry.clone(), here),
            fixed: HashMap::new(),
            with_rows: Vec::new(),
        });
        if let Some(first) = namesakes.add(entry, binding, here) {
            let error = self.taken(&format!("name `{}`", entry.id()), first, here);
            return Err(error.remedy("rename one of them, or give them different `labels`"));
        }
        let (ref first, first_place) = namesakes.first;
        if (first.ty(), first.unit(), first.kind(), &first.states)
            != (entry.ty(), entry.unit(), entry.kind(), &entry.states)
        {
            let error = self.taken(&format!("name `{}`", entry.name()), first_place, here);
            return Err(
                error.remedy("rename one, or give both the same type, unit, kind and states")
            );
        }
        Ok(())
    }

    fn add_series(&mut self, entry: &Entry, here: usize) -> Result<(), FileError> {
        for series in [series::of_value(entry)].into_iter().chain(series::of_states(entry)) {
            if series::is_taken(&series) {
                let problem = format!("the metric `{series}` is one of the master's own");
                return Err(self.document.error_at(here, problem).remedy("rename the entry"));
            }
            if let Some(first) = self.series.insert(series.clone(), here) {
                let what = format!("metric `{series}`");
                return Err(self.taken(&what, first, here).remedy("rename one entry"));
            }
        }
        Ok(())
    }

    fn taken(&self, what: &str, first: usize, here: usize) -> FileError {
        let (line, _) = self.document.line_at(first);
        self.document.error_at(here, format!("the {what} is already used on line {line}"))
    }
}

impl Namesakes {
    /// Returns the place of an earlier one that could have the same labels.
    fn add(&mut self, entry: &Entry, binding: &Binding, place: usize) -> Option<usize> {
        let names_of = |labels: &EntryLabels| {
            labels.pairs().map(|(name, _)| name.to_owned()).collect::<BTreeSet<_>>()
        };
        let (own, mut own_names) = (&entry.labels, names_of(&entry.labels));
        own_names.extend(binding.rows.iter().flat_map(|rows| rows.label_names.clone()));
        let agrees = |other: &EntryLabels| {
            own.pairs().all(|(name, value)| other.get(name).is_none_or(|other| other == value))
        };
        if let Some(&(.., first)) =
            self.with_rows.iter().find(|(labels, names, _)| *names == own_names && agrees(labels))
        {
            return Some(first);
        }
        if binding.rows.is_none() {
            return self.fixed.insert(own.clone(), place);
        }
        let first = self
            .fixed
            .iter()
            .filter(|(labels, _)| names_of(labels) == own_names && agrees(labels))
            .map(|(_, &place)| place)
            .min();
        self.with_rows.push((own.clone(), own_names, place));
        first
    }
}
