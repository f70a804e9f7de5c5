//! The checks on an entry's labels and rows.

use std::collections::BTreeMap;

use toml::Spanned;

use super::key::optional;
use crate::input::{Document, FileError, Problem, one_of};
use crate::list::file::EntryTable;
use crate::list::{Access, Entry, EntryLabels, Input, Rows, Source, TextPattern, series};
use crate::wire::extension::Mark;

pub(super) fn labels(
    document: &Document,
    place: &Spanned<BTreeMap<String, String>>,
) -> Result<EntryLabels, FileError> {
    let labels = place.get_ref();
    check_names(labels.keys().collect())
        .map_err(|problem| document.problem_at(place.span().start, problem))?;
    for (name, value) in labels {
        EntryLabels::check_value(value).map_err(|problem| {
            document
                .error(place, format!("the label `{name}` {problem}"))
                .remedy("give it a short text")
        })?;
    }
    Ok(labels.iter().map(|(name, value)| (name.as_str(), value.as_str())).collect())
}

fn check_names(names: Vec<&String>) -> Result<(), Problem> {
    if names.len() > EntryLabels::MAX_COUNT {
        return Err(Problem::new(
            "the entry has too many labels",
            format!("keep {} at most", EntryLabels::MAX_COUNT),
        ));
    }
    names.iter().enumerate().try_for_each(|(at, name)| match name {
        _ if !series::is_name(name) => Err(Problem::new(
            format!("`{name:.80}` cannot be a label"),
            "start with a letter, and use only a-z, 0-9 and _",
        )),
        _ if names[..at].contains(name) => {
            Err(Problem::new(format!("the label `{name}` stands twice"), "rename one"))
        }
        _ => Ok(()),
    })
}

pub(super) fn check(
    document: &Document,
    table: &EntryTable,
    entry: &Entry,
    source: Option<&Source>,
) -> Result<Option<Rows>, FileError> {
    let Some(place) = &table.rows else {
        let has_labels = |source: &Source| !matches!(source.reader.input, Input::One(_));
        let offset = match (&table.exclude, &table.source) {
            (Some(exclude), _) => exclude.span().start,
            (_, Some(place)) if source.is_some_and(has_labels) => place.span().start,
            _ => return Ok(None),
        };
        return Err(document
            .error_at(offset, "this is for an entry with rows")
            .remedy("add the most that it may have, as in rows = 64"));
    };
    let here = |problem| document.problem_at(place.span().start, problem);
    let label_names: Vec<_> = source
        .iter()
        .flat_map(|source| [source.reader.input.label_names(), source.pick.label_names()])
        .flatten()
        .collect();
    check_entry(table, entry, &label_names).map_err(here)?;
    let room = Mark::INDEX.0 - entry.index().0;
    let count = u16::try_from(*place.get_ref()).ok().filter(|count| (1..=room).contains(count));
    Ok(Some(Rows {
        count: count.ok_or_else(|| {
            here(Problem::new(
                "there are not so many indices",
                format!("use 1 to {room}, since the last index is 65534"),
            ))
        })?,
        exclude: optional(&table.exclude, |place| {
            exclusions(place.get_ref(), &label_names)
                .map_err(|problem| document.problem_at(place.span().start, problem))
        })?
        .unwrap_or_default(),
        label_names,
    }))
}

fn check_entry(table: &EntryTable, entry: &Entry, label_names: &[String]) -> Result<(), Problem> {
    if label_names.is_empty() {
        return Err(Problem::new(
            "nothing tells the rows apart",
            "give it a source with a {label} in its path, pointer or key, or a (?<label>…) in its pattern",
        ));
    }
    let unfit = [
        ("access", entry.access() != Access::ReadOnly),
        ("value", table.value.is_some()),
        ("topic", table.topic.is_some()),
    ];
    if let Some((key, _)) = unfit.into_iter().find(|&(_, is_given)| is_given) {
        return Err(Problem::new(
            format!("an entry with rows cannot have `{key}`"),
            "remove it, or write the rows out as entries with `labels`",
        ));
    }
    check_names(
        table.labels.iter().flat_map(|labels| labels.get_ref().keys()).chain(label_names).collect(),
    )
}

fn exclusions(
    table: &BTreeMap<String, String>,
    label_names: &[String],
) -> Result<Vec<(String, TextPattern)>, Problem> {
    let known: Vec<_> = label_names.iter().map(String::as_str).collect();
    let exclusion = |(name, pattern): (&String, &String)| match label_names.contains(name) {
        true => Ok((name.clone(), TextPattern::whole(pattern)?)),
        false => {
            Err(Problem::new(format!("the rows have no label `{name}`"), one_of(name, &known)))
        }
    };
    table.iter().map(exclusion).collect()
}
