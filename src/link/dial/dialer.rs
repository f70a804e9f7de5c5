//! Dials the master, and dials again when the connection ends.

use std::pin::{Pin, pin};
use std::time::{Duration, Instant};

use metrics::{describe_gauge, gauge};

use super::caller::Caller;
use super::master_connection::MasterConnection;
use super::reports::Reports;
use crate::agent::Handle;
use crate::link::connection::Connection;
use crate::link::redial::Redial;
use crate::link::session::Ended;
use crate::net::{self, Address, TlsClient};
use crate::process::throttle::LogThrottle;

const LINK_UP: &str = "marathontp_agent_link_up";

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
        while let Some(cause) = self.connect(&begin, &mut redial, &mut log, stop.as_mut()).await {
            tokio::select! {
                () = tokio::time::sleep(redial.ended(Instant::now(), &cause)) => {}
                _ = &mut stop => return,
            }
        }
    }

    /// Runs one connection, and says why it ended. `None` if it was stopped.
    async fn connect<C: Caller>(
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
        let mut master =
            MasterConnection { agent: &self.agent, peer, connection, session, reports, log };
        tokio::select! {
            Err(cause) = master.run(redial) => return Some(cause),
            _ = stop => {}
        }
        master.connection.close(&mut master.session).await;
        None
    }
}
