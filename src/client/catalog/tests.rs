use super::download::{DeviceCatalog, Download};
use super::failure::{CatalogFailure, REVISIONS_TRIED};
use super::long_read::{Collection, Taken};
use crate::wire::extension::{CatalogPage, LongRead, Query, Revision};
use crate::wire::{Index, Value};

const OLD: &str = "identifier=a;index=100&name=old&type=By;";
const NEW: &str =
    "identifier=a;index=100&name=x&type=By;index=101&name=y&type=St;index=105&name=z&type=By;";

fn page<'a>(catalog: &'a str, download: &Download) -> CatalogPage<'a> {
    let Query::CatalogPage { offset } = download.query() else { panic!("not a page's query") };
    let rest = catalog.as_bytes().get(offset as usize..).unwrap_or_default();
    let (revision, length) = (Revision::of(catalog.as_bytes()), catalog.len().try_into().unwrap());
    CatalogPage { revision, length, offset, text: &rest[..rest.len().min(16)] }
}

/// From a device that has the next of `catalogs` at each request.
fn fetch<'a>(
    catalogs: impl Iterator<Item = &'a str>,
    spoil: impl Fn(CatalogPage<'a>) -> CatalogPage<'a>,
) -> Result<DeviceCatalog, CatalogFailure> {
    let mut download = Download::default();
    let mut outcomes =
        catalogs.take(100).map(|catalog| download.take(spoil(page(catalog, &download))));
    outcomes.find_map(Result::transpose).expect("it ends")
}

#[test]
fn a_fetch_starts_again_at_a_new_revision_but_not_for_ever() {
    let changes = |count| [OLD, NEW].into_iter().cycle().take(2 * count).chain([NEW; 20]);
    let catalog = fetch(changes(REVISIONS_TRIED - 1), |page| page).unwrap();
    assert_eq!((catalog.revision, catalog.list.len()), (Revision::of(NEW.as_bytes()), 3));
    assert!(matches!(fetch(changes(REVISIONS_TRIED), |page| page), Err(CatalogFailure::Unsettled)));
}

#[test]
fn pages_that_lie_are_refused() {
    let cause = |spoil: fn(CatalogPage<'static>) -> CatalogPage<'static>| {
        fetch(std::iter::repeat(NEW), spoil).unwrap_err().to_string()
    };
    assert!(cause(|page| CatalogPage { revision: Revision::of(b""), ..page }).contains("hash"));
    assert!(cause(|page| CatalogPage { length: u32::MAX, ..page }).contains("over the limit"));
    assert!(cause(|page| CatalogPage { length: 20, ..page }).contains("do not add up"));
    assert!(cause(|page| CatalogPage { text: b"", ..page }).contains("do not add up"));
}

#[test]
fn long_reads_skip_to_what_is_wanted_and_take_nothing_of_another_revision() {
    let catalog = fetch(std::iter::repeat(NEW), |page| page).unwrap();
    let mut collection = Collection::new(&catalog, [Index(100), Index(105)].into());
    let take = |collection: &mut Collection<'_>, catalog: &str, values: &str| {
        let payload = format!("{}:{values}", Revision::of(catalog.as_bytes()));
        collection.take(LongRead::parse(payload.as_bytes()).unwrap()).ok()
    };
    assert_eq!(take(&mut collection, OLD, "100:9"), Some(Taken::OtherRevision));
    assert_eq!(
        [take(&mut collection, NEW, "100"), take(&mut collection, NEW, "100:1:'a:2:3")],
        [None, None]
    );
    assert_eq!(take(&mut collection, NEW, "100:1:'a"), Some(Taken::Values));
    assert_eq!(collection.query(), Some(Query::LongRead { first: Index(105), last: Index(105) }));
    take(&mut collection, NEW, "105:5");
    assert_eq!(collection.query(), None);
    assert_eq!(
        Vec::from_iter(collection.readings.into_values()),
        [1, 5].map(|number| Ok(Value::Byte(number)))
    );
}
