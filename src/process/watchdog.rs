//! Proof of life for a service manager.

use std::convert::Infallible;
use std::time::Duration;

/// Something to call from a serving loop's own task, to show that it still turns.
#[derive(Clone, Copy)]
pub(crate) struct Watchdog {
    pub(crate) every: Duration,
    pub(crate) feed: fn(),
}

impl Watchdog {
    /// Feeds `watchdog`, if there is one, for as long as this future is polled.
    pub(crate) async fn keep_fed(watchdog: Option<Self>) -> Infallible {
        let Some(Self { every, feed }) = watchdog else { return std::future::pending().await };
        loop {
            feed();
            tokio::time::sleep(every).await;
        }
    }
}
