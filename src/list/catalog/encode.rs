//! Makes a catalog's text.

use form_urlencoded::Serializer;

use crate::list::{Access, Encoding, Entry, ExchangeList, Kind};
use crate::wire::extension::{Mark, Revision};
use crate::wire::{Index, cut_to_limit};

type Record<'a> = Serializer<'a, String>;

pub(crate) struct Catalog {
    pub(crate) text: String,
    pub(crate) revision: Revision,
    /// The value of [`Mark::INDEX`].
    pub(crate) mark: String,
    /// Of its entries, rising.
    pub(crate) indices: Vec<Index>,
}

impl Catalog {
    /// The catalog of `list` with these `rows`.
    pub(crate) fn new(list: &ExchangeList, rows: &[Entry]) -> Self {
        let mut entries: Vec<_> = list.entries().iter().chain(rows).collect();
        entries.sort_unstable_by_key(|entry| entry.index());

        let mut text =
            Record::new(String::new()).append_pair("identifier", list.identifier()).finish() + ";";
        let mut last_schema = String::new();
        for entry in &entries {
            text += &format!("index={}", entry.index());
            let schema = schema(entry);
            if schema != last_schema {
                text += &format!("&{schema}");
            }
            last_schema = schema;
            text = with_labels(Record::for_suffix(text, 0), entry) + ";";
        }
        let revision = Revision::of(text.as_bytes());
        let indices = entries.iter().map(|entry| entry.index()).collect();
        Self { text, revision, mark: Mark(revision).to_string(), indices }
    }
}

/// All but the index and the labels. What is the default is left out.
fn schema(entry: &Entry) -> String {
    let encoding =
        entry.topic.map(|topic| topic.encoding).filter(|&own| own != Encoding::default());
    let fields = [
        ("name", Some(entry.name().to_owned())),
        ("type", Some(entry.ty().tag().to_owned())),
        ("unit", entry.unit().map(str::to_owned)),
        ("description", entry.description().map(|text| cut_to_limit(text.to_owned()))),
        ("kind", (entry.kind() != Kind::default()).then(|| entry.kind().to_string())),
        ("access", (entry.access() != Access::default()).then(|| entry.access().to_string())),
        ("min", entry.min.as_ref().map(ToString::to_string)),
        ("max", entry.max.as_ref().map(ToString::to_string)),
        ("optional", entry.is_optional.then(|| "1".to_owned())),
        ("topic", entry.topic.map(|topic| topic.number.to_string())),
        ("encoding", encoding.map(|encoding| encoding.name().to_owned())),
    ];
    let mut record = Record::new(String::new());
    record.extend_pairs(fields.into_iter().filter_map(|(key, value)| Some((key, value?))));
    record
        .extend_pairs(entry.states.iter().map(|(number, name)| (format!("state.{number}"), name)))
        .finish()
}

pub(super) fn with_labels(mut record: Record<'_>, entry: &Entry) -> String {
    record
        .extend_pairs(entry.labels.pairs().map(|(name, value)| (format!("label.{name}"), value)))
        .finish()
}
