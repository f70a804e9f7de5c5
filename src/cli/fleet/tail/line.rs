//! A message as one line, for people or as JSON.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::link::utp::frame::Message;
use crate::text::Printable;
use crate::text::json;

/// What a master publishes. The value stays text, so that every digit does.
#[derive(Deserialize)]
struct Reading<'a> {
    #[serde(borrow)]
    value: &'a RawValue,
    unit: Option<String>,
    time: f64,
    error: Option<String>,
}

fn timed_reading(payload: &[u8]) -> Option<(SystemTime, Reading<'_>)> {
    /// Past the year 9999, a time cannot be printed.
    const LAST_SECOND: f64 = 253_402_300_799.0;
    let reading = serde_json::from_slice::<Reading<'_>>(payload).ok()?;
    let is_printable = (0.0..LAST_SECOND).contains(&reading.time);
    is_printable.then(|| (UNIX_EPOCH + Duration::from_secs_f64(reading.time + 0.5e-6), reading))
}

/// Only a master's messages say when they were made.
pub(super) fn time_of(message: &Message) -> Option<SystemTime> {
    timed_reading(&message.payload).map(|(time, _)| time)
}

pub(super) fn as_text(Message { topic, payload, .. }: &Message) -> String {
    let line = match timed_reading(payload) {
        Some((time, Reading { value, unit, error, .. })) => {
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

pub(super) fn as_json(Message { topic, payload, .. }: &Message) -> String {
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
