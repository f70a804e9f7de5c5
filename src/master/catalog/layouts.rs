//! Makes each layout once, for as long as a device has it.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::headings::{Heading, Headings};
use super::{Basis, Layout};
use crate::list::ExchangeList;
use crate::wire::extension::Revision;

#[derive(Default)]
pub(crate) struct Layouts {
    made: Mutex<HashMap<Key, Weak<Layout>>>,
    headings: Headings,
}

#[derive(PartialEq, Eq, Hash)]
struct Key {
    /// The list's address, which no other can get while its layout lives.
    given: Option<usize>,
    revision: Option<Revision>,
    catalog_error: Option<Arc<str>>,
}

impl Layouts {
    pub(in crate::master) fn get(
        &self,
        given: Option<&Arc<ExchangeList>>,
        basis: Basis,
    ) -> Arc<Layout> {
        let (revision, catalog_error) = match &basis {
            Basis::List => (None, None),
            Basis::Catalog(catalog) => (Some(catalog.revision), None),
            Basis::NoCatalog(reason) => (None, Some(Arc::clone(reason))),
        };
        let key =
            Key { given: given.map(|list| Arc::as_ptr(list).addr()), revision, catalog_error };
        let mut made = self.made.lock();
        let known = made.entry(key).or_default();
        known.upgrade().unwrap_or_else(|| {
            let layout = Arc::new(Layout::new(given.cloned(), basis, &self.headings));
            *known = Arc::downgrade(&layout);
            layout
        })
    }

    /// The one TYPE and HELP that the series `name` has in every scrape.
    pub(crate) fn heading(&self, name: &str) -> Option<Arc<Heading>> {
        self.headings.settled(name)
    }

    pub(in crate::master) fn prune(&self) {
        self.made.lock().retain(|_, layout| layout.strong_count() > 0);
    }
}
