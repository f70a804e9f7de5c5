//! `marathontp tail`

mod line;
mod replay;

use std::path::PathBuf;
use std::time::{Duration, Instant};

use metrics::Gauge;

use self::replay::Replay;
use crate::cli::failure::{Failure, Outcome};
use crate::cli::output::print_all;
use crate::cli::stop::Stop;
use crate::input::{Delivery, TopicKeys, parse_period};
use crate::link::utp::frame::{Kind, Message};
use crate::link::utp::{ClientId, Event, Pattern, Uplink};
use crate::master::UTP_PORT;
use crate::net::{self, Address};
use crate::text::Printable;

/// Follow what is published on a unitdb broker
#[derive(clap::Args)]
pub(in crate::cli) struct Arguments {
    /// The broker's host, with port 6060 by default
    #[arg(value_parser = |text: &str| Address::parse(text, Some(UTP_PORT)).map_err(|error| error.to_string()))]
    broker: Address,
    /// As in marathontp.pump-1.tank_level; `*` stands for one level, a final `...` for the rest
    topic: Pattern,
    /// First replay what was stored in this time, as in 1h
    #[arg(long, value_name = "TIME", value_parser = parse_period)]
    last: Option<Duration>,
    /// Print each message as a line of JSON
    #[arg(long)]
    json: bool,
    /// The publisher's `client-id-file`: the broker shows a client only its own tenant's topics
    #[arg(long, value_name = "FILE", env = "MARATHONTP_CLIENT_ID_FILE")]
    client_id_file: Option<PathBuf>,
    /// Use topic keys: those in this file, or else ones that the broker issues
    #[arg(long, value_name = "FILE", env = "MARATHONTP_TOPIC_KEY_FILE")]
    topic_key_file: Option<PathBuf>,
    /// How the broker hands messages over
    #[arg(long, value_name = "MODE", default_value = "express")]
    delivery: Delivery,
}

impl Arguments {
    pub(super) async fn run(self) -> Outcome {
        let client_id = match &self.client_id_file {
            Some(path) => ClientId::existing(path)?,
            None => ClientId::THROWAWAY,
        };
        let keys = self.topic_key_file.as_deref().map(TopicKeys::read).transpose()?;
        let mut uplink = Uplink::new(self.broker.clone(), client_id, keys, Gauge::noop());
        if let Some(last) = self.last {
            if self.topic.has_wildcard() {
                tracing::warn!("a broker may replay nothing for a topic with a wildcard");
            }
            uplink.client.relay(Instant::now(), self.topic.clone(), last);
        }
        uplink.client.subscribe(Instant::now(), self.topic.clone(), self.delivery);

        let mut replay = if self.last.is_some() { Replay::Awaited } else { Replay::Over };
        let outcome = Stop::listen()?.ends(self.follow(&mut uplink, &mut replay)).await;
        let outcome = outcome.and(self.print(&replay.end()));
        uplink.client.unsubscribe(Instant::now(), self.topic);
        uplink.close().await;
        outcome
    }

    /// A broker that was never reached is an error. One that goes away is waited for.
    async fn follow(&self, uplink: &mut Uplink, replay: &mut Replay) -> Outcome {
        let unreached =
            |cause| Failure::Failed(format!("cannot reach the broker at {}: {cause}", self.broker));
        while uplink.try_next().await.map_err(unreached)? != Event::Connected {
            tracing::warn!(
                "this is a new tenant, which sees no other's topics; give --client-id-file"
            );
        }
        loop {
            let Some(event) = net::receive_until(replay.deadline(), uplink.next()).await else {
                self.print(&replay.end())?;
                continue;
            };
            match event {
                Event::Messages(mut messages) => {
                    // The broker forwards a reliable batch whole, other topics and all.
                    messages.retain(|message| self.topic.matches(&message.topic));
                    self.print(&replay.take(Instant::now(), messages))?;
                }
                Event::Refused(cause, _) => {
                    return Err(Failure::Failed(format!(
                        "the broker refused: {}",
                        Printable(&cause)
                    )));
                }
                Event::Acknowledged(Kind::Subscribe, _) => {
                    tracing::info!("following {}", self.topic)
                }
                _ => {}
            }
        }
    }

    fn print(&self, messages: &[Message]) -> Outcome {
        print_all(messages.iter().map(if self.json { line::as_json } else { line::as_text }))
    }
}
