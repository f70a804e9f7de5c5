//! What a protocol provides for the device's end of a link.

use std::time::Instant;

use crate::link::session::Session;
use crate::list::catalog::Catalog;
use crate::list::{Entry, ExchangeList};
use crate::wire::extension::CatalogPage;
use crate::wire::{Code, Index, Value};

/// Bytes per catalog page. With ULEP's page prefix added, a page still fits a 255-byte payload.
const PAGE_SIZE: usize = 240;

/// The device's end of a link. Its events are the master's writes.
pub(crate) trait Caller: Session<Event: Send> + Send + 'static {
    const PROTOCOL: &'static str;
    /// The `link` label of the metrics.
    const LABEL: &'static str;
    /// What tells the master which write an answer is for.
    type WriteId: Send + 'static;

    fn carries(entry: &Entry) -> bool;

    fn is_logged_in(&self) -> bool;

    /// Sends one of the catalog's [`pages`].
    fn send_page(&mut self, now: Instant, page: Vec<u8>);

    /// Sends an entry's value, or that it has none. An error says why this link cannot encode it.
    fn report(
        &mut self,
        now: Instant,
        entry: &Entry,
        value: Option<&Value<'_>>,
    ) -> Result<(), String>;

    fn parse_write(
        event: Self::Event,
        list: &ExchangeList,
    ) -> (Self::WriteId, Result<Write, RejectedWrite>);

    fn answer(&mut self, id: Self::WriteId, code: Code);
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Write {
    pub(in crate::link) index: Index,
    pub(in crate::link) text: Vec<u8>,
}

/// A write that is rejected before it is passed to the agent.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct RejectedWrite {
    pub(in crate::link) code: Code,
    pub(in crate::link) cause: String,
}

/// Splits the catalog into the pages sent before any values. It omits rows, which no link carries.
pub(in crate::link) fn pages(list: &ExchangeList) -> Vec<Vec<u8>> {
    let catalog = Catalog::new(list, &[]);
    let (mut pages, mut sent) = (Vec::new(), 0);
    while sent < catalog.text.len() {
        let (mut page, offset) = (Vec::new(), sent.try_into().unwrap_or(u32::MAX));
        CatalogPage::write(catalog.revision, catalog.text.as_bytes(), offset, &mut page);
        page.truncate(PAGE_SIZE);
        sent += CatalogPage::parse(&page).map_or(catalog.text.len(), |page| page.text.len());
        pages.push(page);
    }
    pages
}
