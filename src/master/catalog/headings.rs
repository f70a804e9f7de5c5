//! Settles the TYPE and HELP of each series that lists and catalogs describe differently.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::list::{Entry, Kind};
use crate::wire::Type;

/// The order of the fields ranks the headings of one name, and the first is exported: the fleet's
/// before a device's, a counter before a gauge, and one with a description before one without.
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

/// The headings in use, each with its number of claims.
#[derive(Clone, Default)]
pub(super) struct Headings(Arc<Mutex<BTreeMap<Arc<Heading>, usize>>>);

/// Keeps a heading in use.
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
