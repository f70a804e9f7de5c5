//! Which NOTIFY to answer with a RECEIVE.
//!
//! unitdb sends a NOTIFY for each entry of a batch that a subscription matches, all with the
//! batch's id, and answers each RECEIVE with the whole batch. Once it has the RECEIPT, another
//! RECEIVE makes it close the connection. Publishers choose the ids and use them again, so an id
//! cannot just be remembered as done: its NOTIFYs are counted against the batch's entries.

use std::collections::HashMap;
use std::time::Instant;

use super::frame::MessageId;
use crate::link::session::ANSWER_TIMEOUT;

/// By the 16 bits that the broker keeps of an id, which bounds the map.
#[derive(Default)]
pub(super) struct Fetches(HashMap<u16, Fetch>);

struct Fetch {
    notified: usize,
    /// How many NOTIFYs there are in all. Known once the batch has come.
    expected: Option<usize>,
    /// Lest a NOTIFY or a batch that never comes block the id.
    expires: Instant,
}

impl Fetches {
    /// Counts a NOTIFY, and says whether it is the first of its batch.
    pub(super) fn notified(&mut self, now: Instant, id: MessageId) -> bool {
        let expires = now + ANSWER_TIMEOUT;
        match self.0.get_mut(&id.low_bits()).filter(|fetch| fetch.is_open(now)) {
            Some(fetch) => {
                fetch.notified += 1;
                false
            }
            None => {
                self.0.insert(id.low_bits(), Fetch { notified: 1, expected: None, expires });
                true
            }
        }
    }

    /// A batch has come, with so many entries that a subscription matches.
    pub(super) fn delivered(&mut self, now: Instant, id: MessageId, entries: usize) {
        if let Some(fetch) = self.0.get_mut(&id.low_bits())
            && fetch.expected.is_none()
        {
            (fetch.expected, fetch.expires) = (Some(entries), now + ANSWER_TIMEOUT);
        }
    }
}

impl Fetch {
    fn is_open(&self, now: Instant) -> bool {
        now < self.expires && self.expected.is_none_or(|expected| self.notified < expected)
    }
}
