//! A device that dials in: up for as long as its connection lasts.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::mpsc;

use super::context::Context;
use crate::list::ExchangeList;
use crate::list::catalog::CatalogError;
use crate::master::catalog::{Basis, Fetch, Fetched, Refusal, Source, Withheld};
use crate::master::fleet::Endpoint;
use crate::master::readings::{DownCause, EntryError, IdentityPart, slot_for};
use crate::master::{WriteOrder, WriteOutcome};
use crate::wire::extension::CatalogPage;
use crate::wire::{Index, Reading};

/// Longer than an agent's longest pause before it dials again.
const SHORT_LIFE: Duration = Duration::from_secs(90);
/// A device that redials before the master has missed it makes one takeover, and rarely two.
const TAKEOVERS_OF_RIVALS: u8 = 3;

#[derive(Default)]
pub(super) struct Dialled(Option<Box<Connected>>);

/// No two connections of one run of the master have the same.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct ConnectionId(pub(crate) u64);

/// A connection that has logged in. Dropping this ends it.
pub(crate) struct Connection {
    pub(crate) peer: SocketAddr,
    /// What the fleet had for the device at the login. The link reads its frames by this list.
    pub(crate) endpoint: Endpoint,
    pub(crate) list: Arc<ExchangeList>,
    /// It is given one at a time.
    pub(crate) writes: mpsc::Sender<Box<WriteOrder>>,
}

pub(crate) enum LinkEvent {
    Connected(Box<Connection>),
    /// A frame came. With no other before `lapses`, the link would give the device up.
    Frame {
        content: Received,
        lapses: Instant,
    },
    /// The write that it was given has ended, and its caller has been told.
    WriteEnded,
    Disconnected(String),
}

/// What a frame says.
#[derive(Debug, PartialEq)]
pub(crate) enum Received {
    /// The device has a catalog, and is about to send it.
    Mark,
    /// The payload of a [`CatalogPage`].
    Page(Vec<u8>),
    Value(Index, Reading<'static>),
    Nothing,
}

struct Connected {
    id: ConnectionId,
    link: Connection,
    since: Instant,
    /// How many open connections in a row were replaced, each soon after the last, to get to this.
    takeovers: u8,
    stage: Stage,
    is_writing: bool,
}

/// A device that has a catalog says so as it logs in, and sends it before any value.
enum Stage {
    /// What its login says has yet to arrive.
    New,
    Fetching(Fetch),
    Known,
}

impl Dialled {
    pub(super) fn handle(&mut self, cx: &mut Context<'_>, id: ConnectionId, event: LinkEvent) {
        match (event, self.0.as_mut().filter(|connected| connected.id == id)) {
            (LinkEvent::Connected(link), _) => self.connect(cx, id, *link),
            (LinkEvent::Frame { content, lapses }, Some(connected)) => {
                connected.receive(cx, content, lapses)
            }
            (LinkEvent::WriteEnded, Some(connected)) => connected.is_writing = false,
            (LinkEvent::Disconnected(reason), Some(_)) => self.disconnect(cx, &reason),
            (_, None) => {}
        }
    }

    pub(super) fn is_connected(&self) -> bool {
        self.0.is_some()
    }

    /// Whether it has shown what it is, and has no write under way.
    pub(super) fn takes_write(&self) -> bool {
        self.0.as_ref().is_some_and(|connected| {
            matches!(connected.stage, Stage::Known) && !connected.is_writing
        })
    }

    /// The link tells the caller how it ends.
    pub(super) fn write(&mut self, order: Box<WriteOrder>) {
        let Some(connected) = &mut self.0 else { return };
        connected.is_writing = true;
        if let Err(refused) = connected.link.writes.try_send(order) {
            refused.into_inner().end(WriteOutcome::not_sent("the connection ended first"));
        }
    }

    /// A device sends its catalog only as it connects.
    pub(super) fn retry_catalog(&mut self, cx: &Context<'_>) {
        if self.is_connected() && cx.layout().catalog_error().is_some() {
            self.disconnect(cx, "the limits on catalogs have changed");
        }
    }

    fn connect(&mut self, cx: &Context<'_>, id: ConnectionId, link: Connection) {
        // A reload has come between the login and this.
        if link.endpoint != cx.device.endpoint || !link.list.travels_like(&cx.device.list) {
            return;
        }
        let (now, mut takeovers) = (cx.now.instant, 0);
        if let Some(previous) = self.0.take() {
            takeovers = if now < previous.since + SHORT_LIFE {
                previous.takeovers.saturating_add(1)
            } else {
                1
            };
            // Two devices with one name keep throwing each other out.
            if takeovers >= TAKEOVERS_OF_RIVALS {
                cx.services.notifier.log_rivals(cx.now, cx.device, [previous.link.peer, link.peer]);
            }
        }
        let (layout, list) = (cx.layout_for(Basis::List), &cx.device.list);
        cx.update(|update| {
            update.adopt(&layout);
            update.up();
            // What an earlier connection reported goes with it.
            for (at, _) in
                layout.list.positions().filter(|&(at, _)| layout.source(at) == Source::Index)
            {
                update.set(at, Err(EntryError::NotReported));
            }
            let identity = &mut update.status.identity;
            identity.set(IdentityPart::Address, &link.peer.ip().to_string());
            identity.set(IdentityPart::Serial, list.serial().unwrap_or_default());
            identity.set(IdentityPart::Identifier, list.identifier());
        });
        let stage = Stage::New;
        self.0 =
            Some(Box::new(Connected { id, link, since: now, takeovers, stage, is_writing: false }));
    }

    fn disconnect(&mut self, cx: &Context<'_>, reason: &str) {
        self.0 = None;
        cx.update(|update| update.down(DownCause::NotConnected, reason));
    }
}

impl Connected {
    fn receive(&mut self, cx: &mut Context<'_>, content: Received, lapses: Instant) {
        match (&self.stage, &content) {
            (Stage::New | Stage::Known, Received::Mark) if cx.device.profile.uses_catalog => {
                adopt(cx, Basis::NoCatalog(Withheld::NoCatalog.to_string().into()));
                self.stage = Stage::Fetching(cx.services.catalogs.begin_fetch());
            }
            (Stage::New, _) => self.stage = Stage::Known,
            _ => {}
        }
        if let (Received::Page(payload), Stage::Fetching(fetch)) = (&content, &mut self.stage)
            && let Some(basis) = add_page(cx, fetch, payload)
        {
            adopt(cx, basis);
            self.stage = Stage::Known;
        }
        cx.update(|update| {
            update.up();
            update.status.fresh_until = Some(lapses);
            let layout = &update.status.layout;
            if let Received::Value(index, reading) = &content
                && let Some(at) = layout.list.position(*index)
                && !matches!(layout.source(at), Source::Withheld(_))
            {
                update.set(at, slot_for(layout.list.at(at), reading));
            }
        });
    }
}

/// `None` while pages are missing.
fn add_page(cx: &mut Context<'_>, fetch: &mut Fetch, payload: &[u8]) -> Option<Basis> {
    let (catalogs, corrupt) = (&mut cx.services.catalogs, Refusal::from(CatalogError::Corrupt));
    let refusal = match CatalogPage::parse(payload).map(|page| catalogs.add_page(fetch, &page)) {
        Ok(Ok(Fetched::Part)) => return None,
        Ok(Ok(Fetched::Whole(catalog))) => return Some(Basis::Catalog(catalog)),
        Ok(Ok(Fetched::OtherRevision)) | Err(_) => corrupt,
        Ok(Err(refusal)) => refusal,
    };
    catalogs.report_refusal(cx.now.instant, &cx.device.name, &refusal);
    Some(Basis::NoCatalog(refusal.to_string().into()))
}

fn adopt(cx: &Context<'_>, basis: Basis) {
    let layout = cx.layout_for(basis);
    cx.update(|update| {
        update.adopt(&layout);
        let identifier = layout.catalog().map_or("", ExchangeList::identifier);
        update.status.identity.set(IdentityPart::Identifier, identifier);
    });
}
