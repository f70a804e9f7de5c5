//! An agent that dials out: it reports changes, takes writes, and comes back after a break.

mod reports;

use std::convert::Infallible;
use std::net::IpAddr;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::time::{Duration, Instant};

use metrics::{describe_gauge, gauge};
use tokio::task::JoinSet;

use self::reports::Reports;
use super::connection::{Connection, Turn, sleep_until};
use super::redial::Redial;
use super::session::{Ended, Session};
use crate::agent::Handle;
use crate::list::{Entry, ExchangeList};
use crate::net::{self, Address, TlsClient};
use crate::process::throttle::LogThrottle;
use crate::wire::{Code, Index, Value};

const LINK_UP: &str = "marathontp_agent_link_up";

/// The device's end of a link. Its events are the master's writes.
pub(crate) trait Caller: Session<Event: Send> + Send + 'static {
    const PROTOCOL: &'static str;
    /// The `link` label of the metrics.
    const LABEL: &'static str;
    /// What tells the master which write a verdict is for.
    type Ticket: Send + 'static;

    fn carries(entry: &Entry) -> bool;

    fn is_logged_in(&self) -> bool;

    /// An error says why the value has no form on this link.
    fn report(
        &mut self,
        now: Instant,
        entry: &Entry,
        value: Option<&Value<'_>>,
    ) -> Result<(), String>;

    fn write_in(event: Self::Event, list: &ExchangeList) -> (Self::Ticket, Result<Write, Unfit>);

    fn answer(&mut self, ticket: Self::Ticket, code: Code);
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Write {
    pub(super) index: Index,
    pub(super) text: Vec<u8>,
}

/// A write that never reaches an entry.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Unfit {
    pub(super) code: Code,
    pub(super) cause: String,
}

pub(crate) struct Dialer {
    pub(crate) agent: Handle,
    pub(crate) master: Address,
    pub(crate) tls: Option<TlsClient>,
    /// How often an unchanged value is sent again.
    pub(crate) heartbeat: Duration,
}

impl Dialer {
    /// Keeps a link to the master until `stop`, with a session from `begin` for each connection.
    pub(crate) async fn run<C: Caller>(self, begin: impl Fn(Instant) -> C, stop: impl Future) {
        describe_gauge!(LINK_UP, "1 while the master has accepted the agent's connection");
        let mut redial =
            Redial::new(C::PROTOCOL, &self.master, gauge!(LINK_UP, "link" => C::LABEL));
        let (mut stop, mut log) = (pin!(stop), LogThrottle::default());
        while let Some(cause) = self.call(&begin, &mut redial, &mut log, stop.as_mut()).await {
            tokio::select! {
                () = tokio::time::sleep(redial.ended(Instant::now(), &cause)) => {}
                _ = &mut stop => return,
            }
        }
    }

    /// `None` if it was stopped.
    async fn call<C: Caller>(
        &self,
        begin: impl Fn(Instant) -> C,
        redial: &mut Redial,
        log: &mut LogThrottle,
        mut stop: Pin<&mut impl Future>,
    ) -> Option<Ended> {
        let (stream, peer) = tokio::select! {
            dialled = net::dial(&self.master, self.tls.as_ref()) => match dialled {
                Ok(dialled) => dialled,
                Err(error) => return Some(error.into()),
            },
            _ = &mut stop => return None,
        };
        let (connection, session) = (Connection::new(stream), begin(Instant::now()));
        let reports = Reports::new(C::carries, self.heartbeat);
        let mut call = Call { agent: &self.agent, peer, connection, session, reports, log };
        tokio::select! {
            Err(cause) = call.hold(redial) => return Some(cause),
            _ = stop => {}
        }
        call.connection.close(&mut call.session).await;
        None
    }
}

/// One connection to the master.
struct Call<'a, C> {
    agent: &'a Handle,
    peer: IpAddr,
    connection: Connection,
    session: C,
    reports: Reports,
    log: &'a mut LogThrottle,
}

impl<C: Caller> Call<'_, C> {
    async fn hold(&mut self, redial: &mut Redial) -> Result<Infallible, Ended> {
        while !self.session.is_logged_in() {
            self.connection.turn(&mut self.session).await?;
        }
        redial.connected(Instant::now());
        let (mut changes, mut writes) = (self.agent.changes(), JoinSet::new());
        let mut list = self.agent.list();
        loop {
            // One write at a time: on a slow link, what is sent is the latest and nothing piles up.
            while self.session.outgoing().has_room() && self.report_next() {}
            tokio::select! {
                turn = self.connection.turn(&mut self.session) => {
                    if let Turn::Received(Some(event)) = turn? {
                        self.begin_write(event, &mut writes).await;
                    }
                }
                Some(Ok((ticket, index, code))) = writes.join_next() => {
                    self.session.answer(ticket, code);
                    self.reports.repeat(index);
                }
                Ok(()) = changes.changed() => {
                    // Only a new connection makes the master forget an entry that is gone.
                    let current = self.agent.list();
                    if !Arc::ptr_eq(&current, &list) && !current.travels_like(&list) {
                        return Err(Ended::ListChanged);
                    }
                    list = current;
                    self.reports.look_again();
                }
                () = sleep_until(self.reports.next_look()) => self.reports.look_again(),
            }
        }
    }

    fn report_next(&mut self) -> bool {
        let now = Instant::now();
        let Some((entry, value)) = self.agent.inspect(|table| self.reports.next(now, table)) else {
            return false;
        };
        if let Err(cause) = self.session.report(now, entry, value)
            && let Some(skipped) = self.log.admit(now)
        {
            tracing::warn!("`{}` cannot go over {}: {cause}{skipped}", entry.name(), C::PROTOCOL);
        }
        true
    }

    async fn begin_write(
        &mut self,
        event: C::Event,
        writes: &mut JoinSet<(C::Ticket, Index, Code)>,
    ) {
        match C::write_in(event, &self.agent.list()) {
            (ticket, Ok(Write { index, text })) => {
                let pending = self.agent.begin_write(self.peer, index, &text).await;
                writes.spawn(async move { (ticket, index, pending.code().await) });
            }
            (ticket, Err(Unfit { code, cause })) => {
                if let Some(skipped) = self.log.admit(Instant::now()) {
                    tracing::warn!("refused a write from {}: {cause}{skipped}", self.peer);
                }
                self.session.answer(ticket, code);
            }
        }
    }
}
