use super::download::{DeviceCatalog, Download, Progress};
use super::long_read::{Miscounted, long_query, long_readings};
use crate::list::Position;
use crate::list::catalog::CatalogError;
use crate::wire::extension::{CatalogPage, LongRead, Query, Revision};
use crate::wire::{Index, Value};

const TEXT: &str =
    "identifier=a;index=100&name=x&type=By;index=101&name=y&type=St;index=105&name=z&type=By;";
type Page = CatalogPage<'static>;

/// In pages of 64 bytes, each as `spoil` makes it. `None` if the revision changes.
fn fetch(spoil: fn(Page) -> Page) -> Result<Option<DeviceCatalog>, CatalogError> {
    let (mut download, revision) = (Download::new(1000), Revision::of(TEXT.as_bytes()));
    loop {
        let Query::CatalogPage { offset } = download.query() else { panic!("not a page's query") };
        let rest = &TEXT.as_bytes()[offset as usize..];
        let (length, text) = (TEXT.len().try_into().unwrap(), &rest[..rest.len().min(64)]);
        match download.take(&spoil(CatalogPage { revision, length, offset, text }))? {
            Progress::Incomplete => {}
            Progress::OtherRevision => return Ok(None),
            Progress::Complete(catalog) => return Ok(Some(*catalog)),
        }
    }
}

#[test]
fn pages_of_two_revisions_are_never_joined() {
    assert_eq!(fetch(|page| page).unwrap().unwrap().list.len(), 3);
    let changing = |page: Page| Page { revision: Revision::of(page.text), ..page };
    assert!(fetch(changing).unwrap().is_none());
}

#[test]
fn pages_that_lie_or_are_short_are_refused() {
    let error = |spoil| fetch(spoil).unwrap_err();
    assert_eq!(error(|page| Page { revision: Revision::of(b""), ..page }), CatalogError::Corrupt);
    assert_eq!(error(|page| Page { length: 20, ..page }), CatalogError::Corrupt);
    assert_eq!(error(|page| Page { offset: 0, ..page }), CatalogError::Corrupt);
    assert_eq!(error(|page| Page { length: 1001, ..page }), CatalogError::TooLarge(1000));
    assert_eq!(
        error(|page| Page { text: &page.text[1..], ..page }),
        CatalogError::ShortPage(63, 64)
    );
}

#[test]
fn long_reads_skip_what_is_not_wanted_and_take_nothing_from_a_miscounted_answer() {
    let DeviceCatalog { list, revision, .. } = fetch(|page| page).unwrap().unwrap();
    let wanted = [Position(0), Position(2)];
    assert_eq!(long_query(&list, &wanted), Query::LongRead { first: Index(100), last: Index(105) });
    let read = |wanted: &[Position], values: &str| {
        let payload = format!("{revision}:{values}");
        let readings = long_readings(&list, wanted, LongRead::parse(payload.as_bytes()).unwrap())?;
        Ok(readings.map(|reading| reading.unwrap().into_owned()).collect::<Vec<_>>())
    };
    assert_eq!(read(&wanted, "100:1:'a:5"), Ok(vec![Value::Byte(1), Value::Byte(5)]));
    assert_eq!(read(&wanted, "100:1:'a"), Ok(vec![Value::Byte(1)]));
    assert_eq!(read(&[], "0"), Ok(vec![]));
    assert_eq!(
        [read(&wanted, "100"), read(&wanted, "100:1:'a:2:3")],
        [Err(Miscounted), Err(Miscounted)]
    );
}
