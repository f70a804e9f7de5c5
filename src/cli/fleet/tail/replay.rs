//! Puts a replay in order. unitdb sends the newest message first, and marks no end.

use std::time::{Duration, Instant};

use super::line::time_of;
use crate::link::utp::frame::Message;

/// A pause this long is taken for the end.
const QUIET: Duration = Duration::from_millis(500);
/// A busy topic never pauses.
const LONGEST_HOLD: Duration = Duration::from_secs(3);
const MAX_HELD_BYTES: usize = 32 << 20;

pub(super) enum Replay {
    Awaited,
    Arriving { held: Vec<Message>, bytes: usize, first: Instant, last: Instant },
    Over,
}

impl Replay {
    /// Gives the messages that may be shown now.
    pub(super) fn take(&mut self, now: Instant, messages: Vec<Message>) -> Vec<Message> {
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
    pub(super) fn deadline(&self) -> Option<Instant> {
        match *self {
            Self::Arriving { first, last, .. } => Some((last + QUIET).min(first + LONGEST_HOLD)),
            Self::Awaited | Self::Over => None,
        }
    }

    /// Gives what was held, oldest first.
    pub(super) fn end(&mut self) -> Vec<Message> {
        let Self::Arriving { mut held, .. } = std::mem::replace(self, Self::Over) else {
            return Vec::new();
        };
        held.sort_by_cached_key(time_of);
        held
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
}
