//! The master: polls a fleet, and keeps the latest readings.

mod fleet;
mod names;
mod plan;
mod poller;
pub(crate) mod readings;
mod runner;
mod schedule;
mod telemetry;
mod write;

use std::convert::Infallible;
use std::io;
use std::sync::Arc;

use tokio::sync::{mpsc, oneshot};

pub(crate) use self::fleet::{
    DEFAULT_LISTEN, Device, Fleet, Profile, Reach, Shard, UTP_PORT, UlepSettings, UtpSettings,
    write_label,
};
use self::readings::{Observer, Readings};
use self::runner::Order;
pub(crate) use self::write::{Verdict, WriteOrder};
use crate::client::{Lane, Transport};
use crate::watchdog::Watchdog;

/// A running poller. It stops when the last clone is dropped.
#[derive(Clone)]
pub(crate) struct Master {
    pub(crate) readings: Arc<Readings>,
    orders: mpsc::Sender<Order>,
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
            Transport::open(fleet.sources, &[Lane::Steady, Lane::Probing])
        };
        let transport = match opened {
            Ok(transport) => transport,
            Err(error) => {
                runtime.shutdown_background();
                return Err(error);
            }
        };
        let readings = Arc::new(Readings::new(fleet, observer));
        let ((orders, inbox), (ended, end)) = (mpsc::channel(128), oneshot::channel());
        let polling = runner::run(transport, Arc::clone(&readings), inbox);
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
        Ok((Self { readings, orders }, failure))
    }

    pub(crate) async fn reload(&self, fleet: Fleet) {
        self.order(|done| Order::Reload(Box::new(fleet), done)).await;
    }

    /// Waits for the poller's loop to turn. `false` if it has stopped.
    pub(crate) async fn ping(&self) -> bool {
        self.order(Order::Ping).await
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

    async fn order(&self, order: impl FnOnce(oneshot::Sender<()>) -> Order) -> bool {
        let (done, outcome) = oneshot::channel();
        self.orders.send(order(done)).await.is_ok() && outcome.await.is_ok()
    }
}
