//! Which values a device has, by the user's list, its own catalog, or both.

use super::item::{Counterpart, Item};
use super::selector::Selector;
use crate::cli::failure::{Failure, Outcome};
use crate::client::{Client, DeviceCatalog, Error};
use crate::input::did_you_mean;
use crate::list::catalog::{Match, Matcher, other_identifier};
use crate::list::{ExchangeList, Named, reserved};
use crate::text::Printable;
use crate::wire::extension::Mark;
use crate::wire::{Element, Index, Value, Version};

pub(super) struct Directory<'a> {
    list: Option<&'a ExchangeList>,
    catalog: Option<&'a ExchangeList>,
    version: Version,
    /// The list's entries and rows, or without a list the catalog's, by index.
    pub(super) items: Vec<Item<'static>>,
}

impl<'a> Directory<'a> {
    pub(super) fn new(
        list: Option<&'a ExchangeList>,
        catalog: Option<&'a DeviceCatalog>,
        version: Version,
    ) -> Self {
        let catalog = catalog.map(|catalog| &catalog.list);
        let mut items: Vec<_> = match (list, catalog) {
            (None, None) => Vec::new(),
            (None, Some(catalog)) => catalog.entries().iter().map(Item::described).collect(),
            (Some(list), None) => {
                list.entries().iter().map(|entry| Item::of(entry, Counterpart::Unknown)).collect()
            }
            (Some(list), Some(catalog)) => {
                let matcher = Matcher::new(list, catalog);
                let counterpart = |entry| match matcher.find(entry) {
                    Match::Entry(position) => {
                        Counterpart::Entry(Box::new(catalog.at(position).clone()))
                    }
                    Match::NotFound => Counterpart::Missing,
                    Match::Mismatch => Counterpart::Mismatch,
                };
                let entries =
                    list.entries().iter().map(|entry| Item::of(entry, counterpart(entry)));
                entries
                    .chain(matcher.rows().into_iter().map(|(_, row)| Item::described(row)))
                    .collect()
            }
        };
        items.sort_by_key(Item::index);
        Self { list, catalog, version, items }
    }

    /// One item at least.
    pub(super) fn select<'s>(&self, selector: &Selector<'s>) -> Outcome<Vec<Item<'s>>> {
        let named = match selector {
            Selector::Indices(range) => {
                return Ok(range.clone().map(|index| self.at(Index(index))).collect());
            }
            Selector::Named(named) => *named,
        };
        let is_selected =
            |item: &&Item<'_>| item.entry.as_ref().is_some_and(|entry| named.selects(entry));
        let mut items: Vec<Item<'s>> = self.items.iter().filter(is_selected).cloned().collect();
        // In protocol 1.1, a plain name is an element of its own, which the device can look up.
        let element = Some(Element::Name(named.name)).filter(|_| {
            self.version == Version::V1_1 && self.list.is_none() && !named.has_labels()
        });
        match (&mut items[..], reserved::index_of(named.text), element) {
            ([], Some(index), _) => items.push(self.at(index)),
            ([], None, Some(element)) => items.push(Item::bare(element, Counterpart::Unknown)),
            ([], None, None) => return Err(Failure::Usage(self.why_unknown(named))),
            ([only], _, Some(element)) => only.element = element,
            _ => {}
        }
        Ok(items)
    }

    /// The item to write to.
    pub(super) fn select_one<'s>(&self, selector: &Selector<'s>) -> Outcome<Item<'s>> {
        let mut items = self.select(selector)?;
        let Selector::Named(named) = selector else {
            // Whoever gives a list means by an index the entry that the list has there.
            let item = items.swap_remove(0);
            return Ok(match item.index().and_then(|index| self.list?.get(index)) {
                Some(meant) if item.entry.as_ref() != Some(meant) => {
                    Item::of(meant, Counterpart::Mismatch)
                }
                _ => item,
            });
        };
        let meant = named
            .select_one(items.iter().filter_map(|item| item.entry.as_ref()))
            .map_err(|error| Failure::Usage(format!("`{}` {error}", Printable(named.text))))?;
        // An item that is no entry comes alone.
        let at = items.iter().position(|item| item.entry.as_ref() == meant).unwrap_or(0);
        Ok(items.swap_remove(at))
    }

    /// Refuses the names that `list` cannot have, whatever the device says.
    pub(super) fn check_names(
        list: &ExchangeList,
        selectors: &[Selector<'_>],
        version: Version,
    ) -> Outcome {
        let directory = Directory::new(Some(list), None, version);
        let is_settled = |selector: &&Selector<'_>| matches!(selector, Selector::Named(named) if !has_rows(list, named.name));
        selectors
            .iter()
            .filter(is_settled)
            .try_for_each(|selector| directory.select(selector).map(drop))
    }

    fn at(&self, index: Index) -> Item<'static> {
        let there = &self.items[self.items.partition_point(|item| item.index() < Some(index))..];
        let mut there = there.iter().take_while(|item| item.index() == Some(index));
        let is_described = |item: &&Item<'_>| matches!(item.counterpart, Counterpart::Entry(_));
        match self.catalog.and_then(|catalog| catalog.get(index)) {
            Some(own) => there.find(is_described).cloned().unwrap_or_else(|| Item::described(own)),
            None => there.next().cloned().unwrap_or_else(|| {
                let is_missing =
                    self.catalog.is_some() && (Index::FIRST_USER..Mark::INDEX).contains(&index);
                Item::bare(
                    index,
                    if is_missing { Counterpart::Missing } else { Counterpart::Unknown },
                )
            }),
        }
    }

    fn why_unknown(&self, named: Named<'_>) -> String {
        let (text, name) = (Printable(named.text), named.name);
        let Some(known) = self.list.or(self.catalog) else {
            return match self.version {
                Version::V1_0 => format!(
                    "protocol 1.0 has no names: give the index of `{text}`, or the device's list with --list"
                ),
                Version::V1_1 => format!(
                    "the device has no catalog: give the index of `{text}`, or its list with --list"
                ),
            };
        };
        let owner = if self.list.is_some() { "list" } else { "device" };
        let hint = match self.items.iter().find(|item| item.name() == Some(name)) {
            Some(namesake) => Some(format!("it has others of that name, such as `{namesake}`")),
            None if has_rows(known, name) => {
                return match self.catalog {
                    Some(_) => format!("`{name}` has no rows at the moment"),
                    None => format!(
                        "`{name}` has rows, which are read-only, and which only a catalog names"
                    ),
                };
            }
            None => did_you_mean(name, known.all_positions().map(|(_, entry)| entry.name())),
        };
        format!(
            "the {owner} has no entry `{text}`{}",
            hint.map(|hint| format!(": {hint}")).unwrap_or_default()
        )
    }
}

/// What says that the device is not the one that `list` is for, if anything does.
pub(super) async fn other_device(
    client: &mut Client,
    list: Option<&ExchangeList>,
    catalog: Option<&DeviceCatalog>,
) -> Result<Option<String>, Error> {
    let Some(stated) = list.and_then(ExchangeList::stated_identifier) else { return Ok(None) };
    let compare = |found: &str| {
        // XTEA's padding takes a last string's spaces with it.
        (!found.is_empty() && found.trim_end() != stated.trim_end())
            .then(|| Printable(&other_identifier(stated, found)).to_string())
    };
    Ok(match catalog {
        Some(catalog) => compare(catalog.list.identifier()),
        None => match client.read_optional(Index::IDENTIFIER).await? {
            Some(Ok(Value::String(found))) => compare(&found),
            _ => None,
        },
    })
}

fn has_rows(list: &ExchangeList, name: &str) -> bool {
    list.templates().any(|(_, entry, _)| entry.name() == name)
}
