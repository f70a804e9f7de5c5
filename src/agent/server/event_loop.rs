//! The serving loop: joins sockets, responder, writer and sources.

use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::handle::{Handle, Reload};
use super::sockets::Sockets;
use super::telemetry::Telemetry;
use crate::agent::answer::{DropReason, Outcome, PendingAnswer, Request, Responder};
use crate::agent::source::Readers;
use crate::agent::state::{Device, FirstAttempt};
use crate::agent::write::{
    Arrival, CheckedWrite, Done, OnDone, Step, Submission, WriteApplier, WriteScheduler, code_of,
    restore,
};
use crate::agent::{Error, Keys, Rules};
use crate::net::{self, Inbox, Outbox, Route, Socket};
use crate::process::clock::time_in_suspend;
use crate::process::watchdog::Watchdog;

/// How long the first requests wait for sources and restored values.
const WARM_UP: Duration = Duration::from_millis(500);
/// How long writes under way get to finish at shutdown.
const GRACE: Duration = Duration::from_secs(1);

enum Origin {
    Peer { socket: usize, route: Route, answer: PendingAnswer },
    Task(OnDone),
}

pub(super) struct EventLoop {
    sockets: Sockets,
    inbox: Inbox,
    outbox: Outbox,
    responder: Responder,
    applier: Arc<WriteApplier>,
    writer: WriteScheduler<Origin>,
    sources: Readers,
    restores: JoinSet<()>,
    handle: Handle,
    submissions: mpsc::Receiver<Submission>,
    reloads: mpsc::Receiver<Reload>,
    waiting_reload: Option<Reload>,
    watchdog: Option<Watchdog>,
}

impl EventLoop {
    pub(super) fn new(
        sockets: Sockets,
        rules: Rules,
        keys: Keys,
        applier: WriteApplier,
        watchdog: Option<Watchdog>,
    ) -> Self {
        let applier = Arc::new(applier);
        let ((writes, submissions), (reload_sender, reloads)) =
            (mpsc::channel(16), mpsc::channel(1));
        let handle = Handle {
            table: applier.table.clone(),
            rules: Arc::new(rules),
            telemetry: Arc::new(Telemetry::new()),
            writes,
            reloads: reload_sender,
        };
        Self {
            sockets,
            inbox: Inbox::new(),
            outbox: Outbox::default(),
            responder: Responder::new(Arc::clone(&handle.rules), keys, Instant::now()),
            writer: WriteScheduler::new(Arc::clone(&applier)),
            sources: Readers::new(applier.table.clone(), applier.io.clone()),
            restores: JoinSet::new(),
            handle,
            applier,
            submissions,
            reloads,
            waiting_reload: None,
            watchdog,
        }
    }

    pub(super) fn addresses(&self) -> Vec<SocketAddr> {
        self.sockets.all.iter().map(Socket::address).collect()
    }

    pub(super) fn handle(&self) -> Handle {
        self.handle.clone()
    }

    pub(super) async fn run(mut self, shutdown: impl Future<Output = ()>) -> Result<(), Error> {
        let watchdog = Watchdog::keep_fed(self.watchdog);
        let outcome = tokio::select! {
            error = self.serve() => Err(error),
            () = shutdown => Ok(()),
            never = watchdog => match never {},
        };
        self.sources.stop().await;
        let _ = timeout(GRACE, self.finish_writes()).await;
        self.writer.stop();
        self.finish_writes().await;
        outcome
    }

    async fn finish_writes(&mut self) {
        while let Some(done) = self.writer.next().await {
            self.conclude(done);
        }
    }

    async fn serve(&mut self) -> Error {
        let mut warm_up = pin!(timeout(WARM_UP, self.follow_list()));
        let (mut is_warm, mut turn) = (false, 0);
        loop {
            tokio::select! {
                received = net::receive(&mut self.sockets.all, &mut turn, &mut self.inbox), if is_warm => {
                    match received {
                        Ok(()) => self.answer_batch(turn),
                        Err(error) => return Error::Socket(error),
                    }
                }
                Some(done) = self.writer.next() => self.conclude(done),
                Some(Submission(step, done)) = self.submissions.recv() => {
                    if let Some(done) = self.writer.submit(Origin::Task(done), vec![step]) {
                        self.conclude(done);
                    }
                }
                Some(reload) = self.reloads.recv(), if self.waiting_reload.is_none() => self.begin_reload(reload),
                _ = &mut warm_up, if !is_warm => is_warm = true,
            }
            if let Some(reload) = self.waiting_reload.take_if(|_| self.writer.is_paused()) {
                self.finish_reload(reload);
            }
        }
    }

    /// Starts what the table's list calls for. The future completes once each has had its first try.
    fn follow_list(&mut self) -> impl Future + use<> {
        let list = self.handle.table.list();
        let (first, first_attempts) = FirstAttempt::begin();
        self.restores = restore::start(&list, &self.applier, &self.handle.writes, &first);
        self.sources.follow(&list, &first);
        first_attempts
    }

    fn answer_batch(&mut self, socket: usize) {
        let Self { sockets, inbox, outbox, responder, writer, handle, .. } = self;
        let (now, telemetry) = (Instant::now(), &handle.telemetry);
        responder.set_time_in_suspend(time_in_suspend());
        let mut table = handle.table.lock();
        let received = inbox.datagrams().zip(inbox.arrivals());
        for ((route, datagram), arrived) in received.filter(|((route, _), _)| sockets.serve(route))
        {
            let request = Request { now, sender: route.peer, datagram };
            match outbox.push(route, |out| responder.respond(&*table, request, out)) {
                Ok(Outcome::Answered) => {}
                Ok(Outcome::Write(answer, writes)) => {
                    let arrival = arrived.map_or_else(Arrival::now, Arrival::at);
                    if arrival.is_overdue() {
                        // Not refused: it may repeat one that was applied, and is forgotten by now.
                        responder.abandon_write(answer);
                        telemetry.dropped(now, route.peer, DropReason::Overdue);
                        continue;
                    }
                    let step = |raw| Step::new(CheckedWrite::new(table.list(), raw), arrival);
                    let steps = writes.iter().map(step).collect();
                    drop(table);
                    if let Some(done) = writer.submit(Origin::Peer { socket, route, answer }, steps)
                    {
                        queue_answer(done, responder, outbox, telemetry);
                    }
                    table = handle.table.lock();
                }
                Err(reason) => telemetry.dropped(now, route.peer, reason),
            }
        }
        drop(table);
        telemetry.datagrams.increment(inbox.len() as u64);
        telemetry.kernel_drops.increment(inbox.kernel_drops.into());
        self.flush(socket);
    }

    fn begin_reload(&mut self, mut reload: Reload) {
        if let Err(error) = self.applier.check_supports(&reload.list) {
            return drop(reload.done.send(Err(error)));
        }
        // A key that was removed must not go on working while a sink holds up the rest.
        self.responder.set_keys(std::mem::take(&mut reload.keys));
        self.writer.pause_for(&reload.list);
        if !self.writer.is_paused() {
            tracing::info!("the reload waits for writes to the entries that it changes");
        }
        self.waiting_reload = Some(reload);
    }

    fn finish_reload(&mut self, Reload { list, done, .. }: Reload) {
        self.handle.table.update(|table| table.reload(Arc::new(list), Instant::now()));
        self.writer.resume();
        drop(self.follow_list());
        let _ = done.send(Ok(()));
    }

    fn conclude(&mut self, done: Done<Origin>) {
        let telemetry = &self.handle.telemetry;
        if let Some(socket) = queue_answer(done, &mut self.responder, &mut self.outbox, telemetry) {
            self.flush(socket);
        }
    }

    fn flush(&mut self, socket: usize) {
        let telemetry = &self.handle.telemetry;
        telemetry.answers.increment(self.outbox.len() as u64);
        self.sockets.all[socket]
            .send(&mut self.outbox, |peer, error| telemetry.unsent(peer, &error));
    }
}

/// Tells the origin how its write went. Returns the socket to flush, if that takes a datagram.
fn queue_answer(
    (origin, mut results): Done<Origin>,
    responder: &mut Responder,
    outbox: &mut Outbox,
    telemetry: &Telemetry,
) -> Option<usize> {
    match origin {
        Origin::Peer { socket, route, answer } => {
            results.iter().for_each(|result| telemetry.written(answer.requester, result));
            outbox.push(route, |out| {
                responder.answer_write(Instant::now(), answer, results.iter().map(code_of), out)
            });
            Some(socket)
        }
        Origin::Task(done) => {
            done(results.pop()?);
            None
        }
    }
}
