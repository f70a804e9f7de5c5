//! Durations as files and flags spell them: `500ms`, `10s`, `1h 30m`.

use std::fmt;
use std::time::Duration;

use serde::Deserialize;
use serde::de::{self, Deserializer, Visitor};

use super::Problem;

/// Keeps every sum of an instant and a duration far from overflow.
pub(crate) const LONGEST_DURATION: Duration = Duration::from_secs(366 * 24 * 60 * 60);
/// The resolution of the timers.
const SHORTEST_PERIOD: Duration = Duration::from_millis(1);

/// Reads a duration, which may be zero.
pub(crate) fn parse_duration(text: &str) -> Result<Duration, Problem> {
    match humantime::parse_duration(text) {
        Ok(duration) if duration <= LONGEST_DURATION => Ok(duration),
        Ok(_) => Err(Problem::new(format!("`{text}` is too long"), "use 366 days at most")),
        Err(_) => Err(Problem::new(
            format!("`{text}` is not a duration"),
            "give a unit, as in 500ms, 10s or 5m",
        )),
    }
}

/// Reads how often something happens, or how long it may take.
pub(crate) fn parse_period(text: &str) -> Result<Duration, Problem> {
    match parse_duration(text)? {
        duration if duration >= SHORTEST_PERIOD => Ok(duration),
        _ => Err(Problem::new(format!("`{text}` is too short"), "use 1ms at least")),
    }
}

/// A duration in a file: at least a millisecond, unless `MAY_BE_ZERO`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Period<const MAY_BE_ZERO: bool = false>(pub(crate) Duration);

impl<'de, const MAY_BE_ZERO: bool> Deserialize<'de> for Period<MAY_BE_ZERO> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let parse = if MAY_BE_ZERO { parse_duration } else { parse_period };
        deserializer.deserialize_str(DurationText(parse)).map(Self)
    }
}

struct DurationText(fn(&str) -> Result<Duration, Problem>);

impl Visitor<'_> for DurationText {
    type Value = Duration;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a unit and quotes to a duration, as in \"10s\"")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Duration, E> {
        self.0(text).map_err(Problem::raise)
    }
}
