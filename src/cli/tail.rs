//! `marathontp tail`

use std::path::PathBuf;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use metrics::Gauge;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::outcome::{Failure, Outcome, Stop};
use super::output::print_all;
use crate::input::{Delivery, TopicKeys, parse_period};
use crate::link::utp::frame::{Kind, Message};
use crate::link::utp::{ClientId, Event, Pattern, Uplink};
use crate::master::UTP_PORT;
use crate::net::{self, Address};
use crate::text::{Printable, json};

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

        let mut replay = if self.last.is_some() { Replay::Awaited } else { Replay::Over };
        let outcome = Stop::listen()?.ends(self.follow(&mut uplink, &mut replay)).await;
        let outcome = outcome.and(self.print(&replay.end()));
        uplink.client.unsubscribe(Instant::now(), self.topic);
        uplink.close().await;
        outcome
    }

    /// Prints messages as they arrive. Fails if the first connection fails; reconnects after that.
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
                    // In reliable mode the broker forwards whole batches, including other topics.
                    messages.retain(|message| self.topic.matches(&message.topic));
                    self.print(&replay.take(Instant::now(), messages))?;
                }
                Event::Refused(cause, _) => {
                    let cause = Printable(&cause);
                    return Err(Failure::Failed(format!("the broker refused: {cause}")));
                }
                Event::Acknowledged(Kind::Subscribe, _) => {
                    tracing::info!("following {}", self.topic)
                }
                _ => {}
            }
        }
    }

    fn print(&self, messages: &[Message]) -> Outcome {
        print_all(messages.iter().map(if self.json { as_json } else { as_text }))
    }
}

/// A pause this long is taken for the end of a replay.
const QUIET: Duration = Duration::from_millis(500);
/// A replay is shown after this long at the latest, since a busy topic never pauses.
const LONGEST_HOLD: Duration = Duration::from_secs(3);
const MAX_HELD_BYTES: usize = 32 << 20;

/// Puts a replay in order. unitdb sends the newest message first, and marks no end.
enum Replay {
    Awaited,
    Arriving { held: Vec<Message>, bytes: usize, first: Instant, last: Instant },
    Over,
}

impl Replay {
    /// Buffers `messages` while a replay is arriving, and returns those that can be printed now.
    fn take(&mut self, now: Instant, messages: Vec<Message>) -> Vec<Message> {
        if let Self::Awaited = self {
            *self = Self::Arriving { held: Vec::new(), bytes: 0, first: now, last: now };
        }
        let Self::Arriving { held, bytes, last, .. } = self else { return messages };
        let size = |message: &Message| {
            size_of::<Message>() + message.topic.len() + message.payload.len() + message.ttl.len()
        };
        *bytes += messages.iter().map(size).sum::<usize>();
        *last = now;
        held.extend(messages);
        let is_full = *bytes > MAX_HELD_BYTES;
        if is_full || self.deadline() <= Some(now) { self.end() } else { Vec::new() }
    }

    /// When to call [`end`](Self::end).
    fn deadline(&self) -> Option<Instant> {
        match *self {
            Self::Arriving { first, last, .. } => Some((last + QUIET).min(first + LONGEST_HOLD)),
            Self::Awaited | Self::Over => None,
        }
    }

    /// Ends the replay, and returns the buffered messages, oldest first.
    fn end(&mut self) -> Vec<Message> {
        let Self::Arriving { mut held, .. } = std::mem::replace(self, Self::Over) else {
            return Vec::new();
        };
        held.sort_by_cached_key(time_of);
        held
    }
}

/// The payload that a master publishes. `value` stays raw JSON, so that no digit is lost.
#[derive(Deserialize)]
struct PublishedValue<'a> {
    #[serde(borrow)]
    value: &'a RawValue,
    unit: Option<String>,
    time: f64,
    error: Option<String>,
}

fn timed_reading(payload: &[u8]) -> Option<(SystemTime, PublishedValue<'_>)> {
    /// Past the year 9999, a time cannot be printed.
    const LAST_SECOND: f64 = 253_402_300_799.0;
    let reading = serde_json::from_slice::<PublishedValue<'_>>(payload).ok()?;
    let is_printable = (0.0..LAST_SECOND).contains(&reading.time);
    is_printable.then(|| (UNIX_EPOCH + Duration::from_secs_f64(reading.time + 0.5e-6), reading))
}

/// The message's timestamp. Only messages published by a master have one.
fn time_of(message: &Message) -> Option<SystemTime> {
    timed_reading(&message.payload).map(|(time, _)| time)
}

fn as_text(Message { topic, payload, .. }: &Message) -> String {
    let line = match timed_reading(payload) {
        Some((time, PublishedValue { value, unit, error, .. })) => {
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
    struct Line<'a, P> {
        topic: &'a str,
        payload: P,
    }

    // In valid JSON, raw newlines and tabs can only be white space. Replace them to keep one line.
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

    fn at(times: &[u8]) -> Vec<Message> {
        let payload = |time| format!(r#"{{"value":0,"time":{time}}}"#).into();
        let message =
            |time| Message { topic: "a".into(), payload: payload(time), ttl: String::new() };
        times.iter().map(message).collect()
    }

    #[test]
    fn a_replay_comes_oldest_first_and_what_follows_comes_at_once() {
        let (mut replay, now) = (Replay::Awaited, Instant::now());
        assert_eq!(replay.take(now, at(&[3, 2])), []);
        assert_eq!(replay.take(now + QUIET / 2, at(&[1, 4])), []);
        assert_eq!(replay.deadline(), Some(now + QUIET / 2 + QUIET));
        assert_eq!(replay.end(), at(&[1, 2, 3, 4]));
        assert_eq!((replay.take(now + QUIET * 2, at(&[5])), replay.deadline()), (at(&[5]), None));
    }

    #[test]
    fn a_topic_that_never_pauses_is_not_held_for_ever() {
        let (mut replay, now) = (Replay::Awaited, Instant::now());
        assert_eq!(replay.take(now, at(&[2])), []);
        assert_eq!(replay.take(now + LONGEST_HOLD, at(&[1])), at(&[1, 2]));
    }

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
