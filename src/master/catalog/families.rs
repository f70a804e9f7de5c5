//! Groups a list's entries into Prometheus metric families, once for all scrapes. Also picks one
//! TYPE and HELP (a `Heading`) for a series that several lists describe.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use parking_lot::Mutex;

use super::{Source, Withheld};
use crate::list::{Entry, ExchangeList, Kind, Position, series};
use crate::master::fleet::replace_control;
use crate::wire::Type;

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

/// Groups `list` into metric families. Withholds a catalog entry whose series would clash with the
/// master's or an earlier entry's. A fleet's list was checked for clashes when it was loaded.
pub(super) fn families_of(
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

/// Whether two state names would be equal in a scrape, where control characters are replaced.
fn repeats_a_state(entry: &Entry) -> bool {
    let shown = |(_, name): &(i64, String)| name.chars().map(replace_control).collect::<String>();
    entry.states.iter().map(shown).collect::<HashSet<_>>().len() < entry.states.len()
}

/// The TYPE and HELP of a series. Of those with one name, the least by field order is exported: the
/// fleet's before a device's, a counter before a gauge, described before undescribed.
#[derive(Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Heading {
    pub(crate) name: String,
    author: Author,
    is_gauge: bool,
    is_undescribed: bool,
    pub(crate) help: String,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Author {
    #[default]
    Fleet,
    Device,
}

impl Heading {
    pub(super) fn of_value(name: String, entry: &Entry, author: Author) -> Self {
        let description = entry.description().map(str::trim).filter(|text| !text.is_empty());
        Self {
            name,
            author,
            is_gauge: entry.ty() == Type::String || entry.kind() == Kind::Gauge,
            is_undescribed: description.is_none(),
            help: description.unwrap_or(entry.name()).to_owned(),
        }
    }

    pub(super) fn of_states(name: String, entry: &Entry, author: Author) -> Self {
        let value = Self::of_value(name, entry, author);
        Self { is_gauge: true, help: format!("{}, as a set of states", value.help), ..value }
    }

    pub(crate) const fn kind(&self) -> Kind {
        if self.is_gauge { Kind::Gauge } else { Kind::Counter }
    }
}

/// The headings in use, each with its reference count.
#[derive(Clone, Default)]
pub(super) struct Headings(Arc<Mutex<BTreeMap<Arc<Heading>, usize>>>);

/// A counted reference that keeps a heading in `Headings` until it is dropped.
pub(super) struct Claim {
    pub(super) heading: Arc<Heading>,
    headings: Headings,
}

impl Headings {
    pub(super) fn claim(&self, heading: Heading) -> Claim {
        let mut claims = self.0.lock();
        let entry = claims.entry(Arc::new(heading));
        let heading = Arc::clone(entry.key());
        *entry.or_default() += 1;
        Claim { heading, headings: self.clone() }
    }

    pub(super) fn settled(&self, name: &str) -> Option<Arc<Heading>> {
        let least = Heading { name: name.to_owned(), ..Heading::default() };
        let claims = self.0.lock();
        let (first, _) = claims.range::<Heading, _>(&least..).next()?;
        (first.name == name).then(|| Arc::clone(first))
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let mut claims = self.headings.0.lock();
        match claims.get_mut(&self.heading) {
            Some(count @ 2..) => *count -= 1,
            _ => drop(claims.remove(&self.heading)),
        }
    }
}
