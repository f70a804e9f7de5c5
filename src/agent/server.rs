//! The serving loop: joins sockets, responder, writer and sources.

use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::MutexGuard;
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::change::Verdict;
use super::effects::Effects;
use super::responder::{Device, Outcome, PendingAnswer, Request, Responder};
use super::source::Sources;
use super::telemetry::Telemetry;
use super::writer::{Done, Step, Writer};
use super::{Error, Handle, restore};
use crate::list::ExchangeList;
use crate::net::{self, Inbox, Outbox, Route, Socket};
use crate::process::watchdog::Watchdog;

/// How long the first requests wait for sources and restored values.
const WARM_UP: Duration = Duration::from_millis(500);
/// How long writes under way get to finish at shutdown.
const GRACE: Duration = Duration::from_secs(1);

/// Held by a source or a restore until its first attempt has ended.
pub(super) type FirstAttempt = mpsc::Sender<()>;

pub(super) enum Order {
    Reload(ExchangeList, oneshot::Sender<Result<(), Error>>),
    Step(Step, oneshot::Sender<Verdict>),
}

enum Asker {
    Peer { socket: usize, route: Route, answer: PendingAnswer },
    Task(oneshot::Sender<Verdict>),
}

pub(super) struct Server {
    sockets: Vec<Socket>,
    inbox: Inbox,
    outbox: Outbox,
    responder: Responder,
    effects: Arc<Effects>,
    writer: Writer<Asker>,
    sources: Sources,
    restores: JoinSet<()>,
    handle: Handle,
    orders: mpsc::Receiver<Order>,
    watchdog: Option<Watchdog>,
}

impl Server {
    pub(super) fn new(sockets: Vec<Socket>, effects: Effects, watchdog: Option<Watchdog>) -> Self {
        let effects = Arc::new(effects);
        let (sender, orders) = mpsc::channel(16);
        Self {
            sockets,
            inbox: Inbox::new(),
            outbox: Outbox::default(),
            responder: Responder::new(Arc::clone(&effects.shared.rules), Instant::now()),
            writer: Writer::new(Arc::clone(&effects)),
            sources: Sources::default(),
            restores: JoinSet::new(),
            handle: Handle { shared: Arc::clone(&effects.shared), orders: sender },
            effects,
            orders,
            watchdog,
        }
    }

    pub(super) fn addresses(&self) -> Vec<SocketAddr> {
        self.sockets.iter().map(Socket::address).collect()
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
        let finish_writes = async {
            while let Some(done) = self.writer.next().await {
                self.conclude(done);
            }
        };
        let _ = timeout(GRACE, finish_writes).await;
        self.writer.stop().await;
        outcome
    }

    async fn serve(&mut self) -> Error {
        let mut first_attempts = self.follow_list();
        let mut warm_up = pin!(timeout(WARM_UP, first_attempts.recv()));
        let (mut is_warm, mut turn) = (false, 0);
        loop {
            tokio::select! {
                received = net::receive(&mut self.sockets, &mut turn, &mut self.inbox), if is_warm => {
                    match received {
                        Ok(()) => self.answer_batch(turn),
                        Err(error) => return Error::Socket(error),
                    }
                }
                Some(done) = self.writer.next() => self.conclude(done),
                Some(order) = self.orders.recv() => self.obey(order),
                _ = &mut warm_up, if !is_warm => is_warm = true,
            }
        }
    }

    /// Starts what the table's list calls for. The receiver closes once each has had its first try.
    fn follow_list(&mut self) -> mpsc::Receiver<()> {
        let list = Arc::clone(self.effects.shared.table.lock().list());
        let (first, first_attempts) = mpsc::channel(1);
        self.restores = restore::start(&list, &self.effects, &self.handle, &first);
        self.sources.follow(&list, &self.effects, &first);
        first_attempts
    }

    fn answer_batch(&mut self, socket: usize) {
        let Self { inbox, outbox, responder, writer, effects, .. } = self;
        let (now, shared) = (Instant::now(), &*effects.shared);
        let mut table = shared.table.lock();
        for (route, datagram) in inbox.datagrams() {
            let request = Request { now, sender: route.peer, datagram };
            match outbox.push(route, |out| responder.respond(&*table, request, out)) {
                Ok(Outcome::Answered) => {}
                Ok(Outcome::Write(answer, changes)) => {
                    let asker = Asker::Peer { socket, route, answer };
                    let steps = changes.into_iter().map(Step::from).collect();
                    if let Some(done) =
                        MutexGuard::unlocked(&mut table, || writer.submit(asker, steps))
                    {
                        queue_answer(done, responder, outbox, &shared.telemetry);
                    }
                }
                Err(silence) => shared.telemetry.dropped(now, route.peer, silence),
            }
        }
        drop(table);
        shared.telemetry.datagrams.increment(inbox.len() as u64);
        shared.telemetry.kernel_drops.increment(inbox.kernel_drops.into());
        self.flush(socket);
    }

    fn obey(&mut self, order: Order) {
        match order {
            Order::Reload(list, done) => {
                let _ = done.send(self.reload(list));
            }
            Order::Step(step, done) => {
                if let Some(done) = self.writer.submit(Asker::Task(done), vec![step]) {
                    self.conclude(done);
                }
            }
        }
    }

    fn reload(&mut self, list: ExchangeList) -> Result<(), Error> {
        self.effects.check_supports(&list)?;
        self.effects.shared.update(|table| table.reload(Arc::new(list), Instant::now()));
        self.follow_list();
        Ok(())
    }

    fn conclude(&mut self, done: Done<Asker>) {
        let telemetry = &self.effects.shared.telemetry;
        if let Some(socket) = queue_answer(done, &mut self.responder, &mut self.outbox, telemetry) {
            self.flush(socket);
        }
    }

    fn flush(&mut self, socket: usize) {
        let telemetry = &self.effects.shared.telemetry;
        telemetry.answers.increment(self.outbox.len() as u64);
        self.sockets[socket].send(&mut self.outbox, |peer, error| telemetry.unsent(peer, &error));
    }
}

/// Tells the asker how its write went. Returns the socket to flush, if that takes a datagram.
fn queue_answer(
    (asker, mut verdicts): Done<Asker>,
    responder: &mut Responder,
    outbox: &mut Outbox,
    telemetry: &Telemetry,
) -> Option<usize> {
    match asker {
        Asker::Peer { socket, route, answer } => {
            verdicts.iter().for_each(|verdict| telemetry.written(route.peer, verdict));
            outbox
                .push(route, |out| responder.answer_write(Instant::now(), answer, &verdicts, out));
            Some(socket)
        }
        Asker::Task(done) => {
            let _ = done.send(verdicts.pop()?);
            None
        }
    }
}
