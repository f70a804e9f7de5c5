//! `marathontp tail`

use std::path::PathBuf;
use std::time::{Duration, Instant, UNIX_EPOCH};

use metrics::Gauge;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::failure::{Failure, Outcome};
use super::output::print_all;
use super::stop::Stop;
use crate::input::{Delivery, Printable, TopicKeys, parse_period};
use crate::json;
use crate::link::utp::frame::{Kind, Message};
use crate::link::utp::{ClientId, Event, Pattern, Uplink};
use crate::master::UTP_PORT;
use crate::net::Address;

/// Follow what is published on a unitdb broker
#[derive(clap::Args)]
pub(super) struct Arguments {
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

        let outcome = Stop::listen()?.ends(self.follow(&mut uplink)).await;
        uplink.client.unsubscribe(Instant::now(), self.topic);
        uplink.close().await;
        outcome
    }

    /// A broker that was never reached is an error. One that goes away is waited for.
    async fn follow(&self, uplink: &mut Uplink) -> Outcome {
        let unreached =
            |cause| Failure::Failed(format!("cannot reach the broker at {}: {cause}", self.broker));
        while uplink.try_next().await.map_err(unreached)? != Event::Connected {
            tracing::warn!(
                "this is a new tenant, which sees no other's topics; give --client-id-file"
            );
        }
        loop {
            match uplink.next().await {
                // The broker forwards a reliable batch whole, other topics and all.
                Event::Messages(messages) => {
                    let wanted =
                        messages.iter().filter(|message| self.topic.matches(&message.topic));
                    print_all(wanted.map(if self.json { as_json } else { as_text }))?;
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
}

/// What a master publishes. The value stays text, so that every digit does.
#[derive(Deserialize)]
struct Reading<'a> {
    #[serde(borrow)]
    value: &'a RawValue,
    unit: Option<String>,
    time: f64,
    error: Option<String>,
}

fn as_text(Message { topic, payload, .. }: &Message) -> String {
    /// Past the year 9999, a time has no such form.
    const LAST_SECOND: f64 = 253_402_300_799.0;
    let reading = serde_json::from_slice::<Reading<'_>>(payload).ok();
    let line = match reading.filter(|reading| (0.0..LAST_SECOND).contains(&reading.time)) {
        Some(Reading { value, unit, time, error }) => {
            let time = UNIX_EPOCH + Duration::from_secs_f64(time + 0.0005);
            let value = match (error, unit) {
                (Some(error), _) => format!("no value ({error})"),
                (None, Some(unit)) => format!("{value} {unit}"),
                (None, None) => value.to_string(),
            };
            format!("{}  {topic}  {value}", humantime::format_rfc3339_millis(time))
        }
        None => format!("{topic}  {}", String::from_utf8_lossy(payload)),
    };
    Printable(&line).to_string()
}

fn as_json(Message { topic, payload, .. }: &Message) -> String {
    #[derive(Serialize)]
    struct Line<'a, Payload> {
        topic: &'a str,
        payload: Payload,
    }

    // In JSON that parses, these can only be spacing, and they would break the line.
    let text = String::from_utf8_lossy(payload);
    let spaced = serde_json::from_str::<&RawValue>(&text)
        .map(|raw| raw.get().replace(['\n', '\r', '\t'], " "));
    match spaced.and_then(RawValue::from_string) {
        Ok(payload) => json::printable(&Line { topic, payload }),
        Err(_) => json::printable(&Line { topic, payload: text }),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn both(payload: &str) -> [String; 2] {
        let message = Message { topic: "a.b".into(), payload: payload.into(), ttl: String::new() };
        [as_text(&message), as_json(&message)]
    }

    #[test]
    fn a_reading_keeps_every_digit() {
        let payload = r#"{"value":9223372036854775807,"unit":"bytes","time":1.001}"#;
        let [text, json] = both(payload);
        assert_eq!(text, "1970-01-01T00:00:01.001Z  a.b  9223372036854775807 bytes");
        assert_eq!(json, format!(r#"{{"topic":"a.b","payload":{payload}}}"#));
    }

    #[test]
    fn any_other_payload_stays_one_harmless_line() {
        assert_eq!(both("x\n\u{1b}[2J")[1], r#"{"topic":"a.b","payload":"x\n\u001b[2J"}"#);
        assert_eq!(both("[1,\n2]")[1], r#"{"topic":"a.b","payload":[1, 2]}"#);
        for payload in ["x\n\u{1b}[2J", "\"\u{9b}\"", r#"{"value":1,"time":1e300}"#] {
            assert!(!both(payload).concat().contains(char::is_control), "{payload:?}");
        }
    }
}
