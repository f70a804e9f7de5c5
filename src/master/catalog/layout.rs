//! The entries that the master has for a device, and where each one's value comes from.

use std::fmt;
use std::sync::{Arc, OnceLock};

use super::families::{self, Family};
use super::fetched::Catalog;
use super::headings::{Author, Headings};
use super::{Source, Withheld};
use crate::list::catalog::{Matcher, other_identifier};
use crate::list::{EntryLabels, ExchangeList, Position};
use crate::wire::extension::Revision;

/// What is known of a device's own list.
#[derive(Clone, PartialEq)]
pub(crate) enum Basis {
    /// It has shown no mark, so the fleet's list is all there is.
    List,
    Catalog(Arc<Catalog>),
    /// It has a catalog that the master lacks, for this reason.
    NoCatalog(Arc<str>),
}

/// Devices with the same list in the fleet and the same basis share one.
pub(crate) struct Layout {
    /// The entries in effect, rows among them.
    pub(crate) list: Arc<ExchangeList>,
    pub(crate) basis: Basis,
    pub(crate) families: Box<[Family]>,
    /// The fleet's list, if it gives one.
    pub(crate) given: Option<Arc<ExchangeList>>,
    /// Laid out like `list`.
    sources: Box<[Source]>,
    names: OnceLock<Box<[Arc<EntryName>]>>,
    disagreement: Option<String>,
}

/// What tells an entry's values from others. It may be kept for long, as it holds on to no catalog.
pub(crate) struct EntryName {
    pub(crate) name: String,
    pub(crate) labels: EntryLabels,
    pub(crate) unit: Option<String>,
}

impl Layout {
    pub(super) fn new(given: Option<Arc<ExchangeList>>, basis: Basis, headings: &Headings) -> Self {
        let uniform = |source| {
            let list = given.clone().unwrap_or_else(|| Arc::new(ExchangeList::empty()));
            let sources = vec![source; list.entries().len()];
            (list, sources, None)
        };
        let (list, mut sources, disagreement) = match (&given, &basis) {
            (_, Basis::List) => uniform(Source::Index),
            (_, Basis::NoCatalog(_)) => uniform(Source::Withheld(Withheld::NoCatalog)),
            (None, Basis::Catalog(catalog)) => {
                let sources = catalog.list.positions().map(|(at, _)| Source::Catalog(at));
                (Arc::clone(&catalog.list), sources.collect(), None)
            }
            (Some(given), Basis::Catalog(catalog)) => {
                let matcher = Matcher::new(given, &catalog.list);
                let list = matcher.list_with_rows();
                let sources =
                    list.entries().iter().map(|entry| matcher.find(entry).into()).collect();
                let disagreement = matcher.disagreement(&list);
                (Arc::new(list), sources, disagreement)
            }
        };
        let author = if given.is_some() { Author::Fleet } else { Author::Device };
        let families = families::of_list(&list, author, &mut sources, headings);
        let (sources, names) = (sources.into(), OnceLock::new());
        Self { list, basis, families, given, sources, names, disagreement }
    }

    #[cfg(all(test, feature = "utp"))]
    pub(crate) fn of(list: Arc<ExchangeList>) -> Self {
        Self::new(Some(list), Basis::List, &Headings::default())
    }

    pub(crate) fn source(&self, position: Position) -> Source {
        self.sources[position.0]
    }

    pub(crate) fn withheld(&self) -> impl Iterator<Item = (Position, Withheld)> {
        self.list.positions().filter_map(|(position, _)| match self.source(position) {
            Source::Withheld(reason) => Some((position, reason)),
            Source::Index | Source::Catalog(_) => None,
        })
    }

    pub(crate) fn catalog(&self) -> Option<&ExchangeList> {
        let Basis::Catalog(catalog) = &self.basis else { return None };
        Some(&catalog.list)
    }

    /// The catalog, if an answer that names `revision` belongs to it.
    pub(crate) fn catalog_of(&self, revision: Revision) -> Option<&ExchangeList> {
        let Basis::Catalog(catalog) = &self.basis else { return None };
        (catalog.revision == revision).then_some(&catalog.list)
    }

    pub(crate) fn has_mark(&self) -> bool {
        !matches!(self.basis, Basis::List)
    }

    /// Why the master lacks the device's catalog.
    pub(crate) fn catalog_error(&self) -> Option<&str> {
        let Basis::NoCatalog(reason) = &self.basis else { return None };
        Some(reason)
    }

    /// Whether the fleet's list was compared with a catalog.
    pub(crate) fn is_compared(&self) -> bool {
        self.given.is_some() && self.catalog().is_some()
    }

    /// How the fleet's list disagrees with a device whose index 2 is `identifier`.
    pub(crate) fn disagreement(&self, identifier: &str) -> Option<String> {
        if self.catalog().is_some() {
            return self.disagreement.clone();
        }
        let stated = self.given.as_ref()?.stated_identifier()?;
        // XTEA's padding takes a last string's spaces with it.
        (!identifier.is_empty() && stated.trim_end() != identifier.trim_end())
            .then(|| other_identifier(stated, identifier))
    }

    pub(crate) fn name_of(&self, position: Position) -> &Arc<EntryName> {
        let names = self.list.entries().iter().map(|entry| EntryName {
            name: entry.name().to_owned(),
            labels: entry.labels.clone(),
            unit: entry.unit().map(str::to_owned),
        });
        &self.names.get_or_init(|| names.map(Arc::new).collect())[position.0]
    }
}

impl fmt::Debug for Layout {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Layout").field("sources", &self.sources).finish_non_exhaustive()
    }
}
