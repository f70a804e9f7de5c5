//! One connection to the master: changes go out, and writes come in.

use std::convert::Infallible;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use tokio::task::JoinSet;

use super::caller::{Caller, RejectedWrite, Write, pages};
use super::reports::Reports;
use crate::agent::Handle;
use crate::link::connection::{Activity, Connection, sleep_until};
use crate::link::redial::Redial;
use crate::link::session::Ended;
use crate::list::ExchangeList;
use crate::process::throttle::LogThrottle;
use crate::wire::{Code, Index};

/// Writes that may wait for their sinks or the disk. The master's further ones are refused.
const MAX_PENDING_WRITES: usize = 16;

pub(super) struct MasterConnection<'a, C> {
    pub(super) agent: &'a Handle,
    pub(super) peer: IpAddr,
    pub(super) connection: Connection,
    pub(super) session: C,
    pub(super) reports: Reports,
    pub(super) log: &'a mut LogThrottle,
}

impl<C: Caller> MasterConnection<'_, C> {
    pub(super) async fn run(&mut self, redial: &mut Redial) -> Result<Infallible, Ended> {
        while !self.session.is_logged_in() {
            self.connection.drive(&mut self.session).await?;
        }
        redial.connected(Instant::now());
        let (mut changes, mut writes) = (self.agent.changes(), JoinSet::new());
        let mut list = self.agent.list();
        for page in pages(&list) {
            self.session.send_page(Instant::now(), page);
        }
        loop {
            // No value of a new list may follow the catalog of the old one.
            self.follow_reload(&mut list)?;
            // One write at a time: on a slow link, what is sent is the latest and nothing piles up.
            while self.session.outgoing().has_room() && self.report_next() {}
            tokio::select! {
                activity = self.connection.drive(&mut self.session) => {
                    if let Activity::Received(Some(event)) = activity? {
                        self.follow_reload(&mut list)?;
                        self.begin_write(event, &mut writes).await;
                    }
                }
                Some(Ok((id, index, code))) = writes.join_next() => {
                    // Without a code it may have acted, and any answer would be a guess.
                    if let Some(code) = code {
                        self.session.answer(id, code);
                    }
                    self.reports.repeat(index);
                }
                Ok(()) = changes.changed() => self.reports.rescan(),
                () = sleep_until(self.reports.next_scan()) => self.reports.rescan(),
            }
        }
    }

    /// Only a new connection gives the master the new catalog, and keeps a write for a topic from
    /// reaching the entry that has it now.
    fn follow_reload(&self, list: &mut Arc<ExchangeList>) -> Result<(), Ended> {
        let before = std::mem::replace(list, self.agent.list());
        let is_alike = Arc::ptr_eq(list, &before) || list.travels_like(&before);
        if is_alike { Ok(()) } else { Err(Ended::ListChanged) }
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
        writes: &mut JoinSet<(C::WriteId, Index, Option<Code>)>,
    ) {
        let (id, mut write) = C::parse_write(event, &self.agent.list());
        if writes.len() >= MAX_PENDING_WRITES {
            let cause = format!("{MAX_PENDING_WRITES} earlier ones are not done yet");
            write = write.and(Err(RejectedWrite { code: Code::REFUSED, cause }));
        }
        match write {
            Ok(Write { index, text }) => {
                let pending = self.agent.begin_write(self.peer, index, &text).await;
                writes.spawn(async move { (id, index, pending.code().await) });
            }
            Err(RejectedWrite { code, cause }) => {
                tracing::warn!("a write over the link to {} is refused: {cause}", self.peer);
                self.session.answer(id, code);
            }
        }
    }
}
