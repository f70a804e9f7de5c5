//! A bound agent.

use std::net::SocketAddr;

use super::Handle;
use super::event_loop::EventLoop;
use crate::agent::Error;

/// An agent with its sockets bound. It answers once it [runs](Self::run_until).
pub struct Agent {
    pub(super) event_loop: EventLoop,
}

impl Agent {
    /// The addresses that it listens on.
    pub fn addresses(&self) -> Vec<SocketAddr> {
        self.event_loop.addresses()
    }

    /// A way to read and set its values, from any thread.
    pub fn handle(&self) -> Handle {
        self.event_loop.handle()
    }

    /// Serves until `shutdown` completes, then ends its sources and sinks.
    pub async fn run_until(self, shutdown: impl Future<Output = ()>) -> Result<(), Error> {
        self.event_loop.run(shutdown).await
    }
}
