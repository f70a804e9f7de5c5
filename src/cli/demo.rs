//! `marathontp demo`

use std::future::pending;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use super::master::{BUILD_INFO, parse_http_address};
use super::outcome::{Outcome, Stop};
use super::output::print;
use crate::agent::Agent;
use crate::export::{ServerOptions, serve_master};
use crate::input::Document;
use crate::list::ExchangeList;
use crate::master::{DEFAULT_LISTEN, Fleet, Master, Shard};
use crate::net::Listener;
use crate::process::OwnMetrics;
use crate::simulator::{Conditions, Simulator};

const SITES: [&str; 3] = ["north", "east", "harbour"];

/// Try it all with no set-up: an agent for this host, simulated devices and a master, on loopback
#[derive(clap::Args)]
pub(super) struct Arguments {
    /// Serve HTTP here
    #[arg(long, value_name = "ADDR", env = "MARATHONTP_LISTEN", default_value_t = DEFAULT_LISTEN)]
    #[arg(value_parser = parse_http_address)]
    listen: SocketAddr,
}

impl Arguments {
    pub(super) async fn run(self) -> Outcome {
        Stop::listen()?.ends(self.serve()).await
    }

    async fn serve(self) -> Outcome {
        let own = OwnMetrics::install(BUILD_INFO)?;
        let listener = Listener::bind(self.listen)?;
        let agent = Agent::builder(ExchangeList::load("linux-host")?)
            .listen((Ipv4Addr::LOCALHOST, 0).into())
            .bind()?;
        let host = agent.addresses()[0];
        let radio = Conditions { loss: 0.03, delay: Duration::from_millis(40) };
        let pumps =
            Simulator::bind(ExchangeList::load("pump-station")?, 3, 0, Conditions::default())?;
        let stations = Simulator::bind(ExchangeList::load("weather-station")?, 2, 0, radio)?;

        let mut fleet = "[defaults]\ninterval = '2s'\ntimeout = '300ms'\n".to_owned();
        fleet += &device("this-host", host, "here");
        for (kind, simulator) in [("pump", &pumps), ("weather", &stations)] {
            for ((number, address), site) in (1..).zip(simulator.addresses()).zip(SITES) {
                fleet += &device(&format!("{kind}-{number}"), address, site);
            }
        }
        let fleet = Fleet::from_document(&Document::new("demo", fleet), Shard::WHOLE)?;
        let (master, failure) = Master::start(fleet, None)?;

        let (page, program) = (listener.address(), std::env::args().next().unwrap_or_default());
        print(format_args!(
            "A master is polling this host and five simulated devices. Ctrl-C ends it.\n\n  \
             Status page  http://{page}/\n  \
             Metrics      http://{page}/metrics\n  \
             Try          {program} read {host}"
        ))?;
        tokio::select! {
            outcome = agent.run_until(pending()) => Ok(outcome?),
            error = pumps.run() => Err(error.into()),
            error = stations.run() => Err(error.into()),
            error = failure => Err(error.into()),
            never = serve_master(listener, master, own, ServerOptions::default()) => match never {},
        }
    }
}

fn device(name: &str, address: SocketAddr, site: &str) -> String {
    format!("[[device]]\nname = '{name}'\naddress = '{address}'\nlabels.site = '{site}'\n")
}
