//! A list's entries by the series that they become, worked out once for all scrapes.

use std::collections::{BTreeMap, HashSet};

use super::headings::{Author, Claim, Heading, Headings};
use super::{Source, Withheld};
use crate::list::{Entry, ExchangeList, Position, series};
use crate::master::fleet::replace_control;

pub(crate) struct Family {
    claim: Claim,
    pub(crate) form: Form,
    pub(crate) entries: Box<[Position]>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Form {
    Value,
    States,
}

impl Family {
    pub(crate) fn name(&self) -> &str {
        &self.claim.heading.name
    }
}

struct Draft {
    heading: Heading,
    form: Form,
    entries: Vec<Position>,
}

/// Withholds each of a device's own entries that would make one of the master's series, or repeat
/// an earlier entry's. A fleet's list was checked for that as it loaded.
pub(super) fn of_list(
    list: &ExchangeList,
    author: Author,
    sources: &mut [Source],
    headings: &Headings,
) -> Box<[Family]> {
    let mut drafts = BTreeMap::<String, Draft>::new();
    for (position, entry) in list.positions() {
        let value = (Heading::of_value(series::of_value(entry), entry, author), Form::Value);
        let states = series::of_states(entry)
            .map(|name| (Heading::of_states(name, entry, author), Form::States));
        let is_taken = |(heading, form): &(Heading, Form)| {
            let is_anothers = |draft: &Draft| {
                let first = list.at(draft.entries[0]);
                draft.form != *form
                    || first.name() != entry.name()
                    || !first.accepts_type(entry.ty())
            };
            series::is_taken(&heading.name) || drafts.get(&heading.name).is_some_and(is_anothers)
        };
        let clashes = |states: &(Heading, Form)| {
            is_taken(states) || states.0.name == value.0.name || repeats_a_state(entry)
        };
        if author == Author::Device && (is_taken(&value) || states.as_ref().is_some_and(clashes)) {
            sources[position.0] = Source::Withheld(Withheld::SeriesTaken);
            continue;
        }
        for (heading, form) in [value].into_iter().chain(states) {
            let Some(draft) = drafts.get_mut(&heading.name) else {
                let entries = vec![position];
                drafts.insert(heading.name.clone(), Draft { heading, form, entries });
                continue;
            };
            draft.entries.push(position);
            if heading < draft.heading {
                draft.heading = heading;
            }
        }
    }
    let finish = |Draft { heading, form, entries }| Family {
        claim: headings.claim(heading),
        form,
        entries: entries.into(),
    };
    drafts.into_values().map(finish).collect()
}

/// Names that differ only in control characters are one in a scrape.
fn repeats_a_state(entry: &Entry) -> bool {
    let shown = |(_, name): &(i64, String)| name.chars().map(replace_control).collect::<String>();
    entry.states.iter().map(shown).collect::<HashSet<_>>().len() < entry.states.len()
}
