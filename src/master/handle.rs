//! Reaching the poller from other tasks.

use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::{mpsc, oneshot};

use super::Endpoint;
use super::fleet::Fleet;
use super::poll::{self, Message};
use super::readings::{DeviceIndex, FleetState, Observer, Readings};
use super::write::{WriteOrder, WriteOutcome};
use super::write_check::{OUTDATED, find_unchanged};
use crate::client::Transport;
use crate::list::Entry;
use crate::process::watchdog::Watchdog;
use crate::wire::Value;

/// How long a write may wait for its turn, besides the gaps before it and before a poll.
const WRITE_WAITS_FOR: Duration = Duration::from_secs(10);

/// A running poller. It stops when the last clone is dropped.
#[derive(Clone)]
pub(crate) struct Master {
    pub(crate) readings: Arc<Readings>,
    messages: mpsc::Sender<Message>,
}

impl Master {
    /// Starts to poll, on a thread that nothing else can delay. The future gives the error that
    /// ends it, if one does.
    pub(crate) fn start(
        fleet: Fleet,
        observer: Option<Arc<dyn Observer>>,
    ) -> io::Result<(Self, impl Future<Output = io::Error>)> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let opened = {
            let _context = runtime.enter();
            Transport::open(fleet.sources).and_then(Transport::with_probe_sockets)
        };
        let transport = match opened {
            Ok(transport) => transport,
            Err(error) => {
                runtime.shutdown_background();
                return Err(error);
            }
        };
        let readings = Arc::new(Readings::new(fleet, observer));
        let ((messages, inbox), (ended, end)) = (mpsc::channel(128), oneshot::channel());
        let polling = poll::run(transport, Arc::clone(&readings), inbox);
        std::thread::Builder::new().name("poller".to_owned()).spawn(move || {
            let _ = ended.send(runtime.block_on(polling));
            runtime.shutdown_background();
        })?;
        let failure = async {
            end.await
                .ok()
                .and_then(Result::err)
                .unwrap_or_else(|| io::Error::other("the poller stopped"))
        };
        Ok((Self { readings, messages }, failure))
    }

    pub(crate) async fn reload(&self, fleet: Fleet) {
        let old = self.readings.fleet_state();
        self.ask(|done| Message::Reload(Box::new(fleet), done)).await;
        // To free a large fleet takes time that the poller does not have.
        tokio::task::spawn_blocking(move || drop(old));
    }

    /// Waits for the poller's loop to turn. `false` if it has stopped.
    pub(crate) async fn ping(&self) -> bool {
        self.ask(Message::Ping).await
    }

    /// Feeds `watchdog` for as long as both this task and the poller's loop turn.
    pub(crate) async fn keep_fed(&self, watchdog: Option<Watchdog>) -> Infallible {
        while let Some(Watchdog { every, feed }) = watchdog
            && self.ping().await
        {
            feed();
            tokio::time::sleep(every).await;
        }
        std::future::pending().await
    }

    async fn ask(&self, message: impl FnOnce(oneshot::Sender<()>) -> Message) -> bool {
        let (done, outcome) = oneshot::channel();
        self.messages.send(message(done)).await.is_ok() && outcome.await.is_ok()
    }

    /// Writes to the device `name`, if it still is at `endpoint` and has `entry`. Once the future
    /// is dropped, nothing more is sent.
    pub(crate) async fn write(
        &self,
        name: &str,
        endpoint: &Endpoint,
        entry: Entry,
        value: Value<'static>,
        serial: Option<String>,
    ) -> WriteOutcome {
        match self.dispatch(name, endpoint, entry, value, serial) {
            Ok(outcome) => outcome.await.unwrap_or_else(|_| {
                WriteOutcome::Unconfirmed("the connection ended first".to_owned())
            }),
            Err(reason) => WriteOutcome::NotSent(reason.to_owned()),
        }
    }

    fn dispatch(
        &self,
        name: &str,
        endpoint: &Endpoint,
        entry: Entry,
        value: Value<'static>,
        serial: Option<String>,
    ) -> Result<oneshot::Receiver<WriteOutcome>, &'static str> {
        let fleet_state = self.readings.fleet_state();
        let index = find_unchanged(&fleet_state, name, endpoint, &entry).ok_or(OUTDATED)?;
        let gap = fleet_state.device(index).profile.settings.gap;
        let (deadline, (done, outcome)) =
            (Instant::now() + WRITE_WAITS_FOR + gap * 2, oneshot::channel());
        self.enqueue(
            &fleet_state,
            index,
            Box::new(WriteOrder { entry, value, serial, deadline, done }),
        )?;
        Ok(outcome)
    }

    fn enqueue(
        &self,
        fleet_state: &FleetState,
        index: DeviceIndex,
        order: Box<WriteOrder>,
    ) -> Result<(), &'static str> {
        const BUSY: &str = "too many writes are waiting";
        let device = fleet_state.device(index);
        if device.address().is_some() {
            return self
                .messages
                .try_send(Message::Write(device.name.clone(), order))
                .map_err(|_| BUSY);
        }
        let queue = fleet_state
            .write_queue(index)
            .filter(|queue| !queue.is_closed())
            .ok_or("the device is not connected")?;
        queue.try_send(order).map_err(|_| BUSY)
    }
}
