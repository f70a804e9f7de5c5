//! The changes that wait for the broker. The poller adds to it and never waits.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::SystemTime;

use ::metrics::{Counter, Gauge, counter, describe_counter};
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::master::Device;
use crate::master::catalog::EntryName;
use crate::master::readings::{Now, Observer, Slot, StatusChange};
use crate::process::metrics;
use crate::process::throttle::LogThrottle;
use crate::wire::Value;

const DROPPED: &str = "marathontp_master_utp_dropped_total";
/// A string counts as one more reading for each so many bytes.
const READING_SIZE: usize = 128;

pub(super) struct Record {
    pub(super) device: Arc<str>,
    pub(super) time: SystemTime,
    pub(super) reading: Reading,
}

pub(super) enum Reading {
    Up(bool),
    Entry(Arc<EntryName>, Slot<'static>),
}

impl Record {
    fn weight(&self) -> usize {
        match &self.reading {
            Reading::Entry(_, Ok(Value::String(text))) => 1 + text.len() / READING_SIZE,
            _ => 1,
        }
    }
}

pub(super) struct Queue {
    capacity: usize,
    contents: Mutex<Contents>,
    pub(super) filled: Notify,
    queued: Gauge,
    overflowed: Counter,
    refused: Counter,
    published: Counter,
}

#[derive(Default)]
struct Contents {
    records: VecDeque<Record>,
    weight: usize,
    /// Taken, and neither acknowledged nor refused yet.
    in_flight: usize,
    /// Since the queue was last empty.
    has_overflowed: bool,
    log: LogThrottle,
}

impl Contents {
    fn unpublished(&self) -> usize {
        self.records.len() + self.in_flight
    }
}

impl Queue {
    pub(super) fn new(capacity: usize) -> Self {
        describe_counter!(DROPPED, "Changes that never reached the broker, by reason");
        Self {
            capacity,
            contents: Mutex::default(),
            filled: Notify::new(),
            queued: metrics::gauge(
                "marathontp_master_utp_queued",
                "Changes that the broker has yet to acknowledge",
            ),
            overflowed: counter!(DROPPED, "reason" => "queue_full"),
            refused: counter!(DROPPED, "reason" => "refused"),
            published: metrics::counter(
                "marathontp_master_utp_published_total",
                "Changes that the broker has acknowledged",
            ),
        }
    }

    pub(super) fn unpublished(&self) -> usize {
        self.contents.lock().unpublished()
    }

    /// The oldest records, up to `most`. They count as unpublished until the broker answers.
    pub(super) fn take(&self, most: usize) -> Vec<Record> {
        let contents = &mut *self.contents.lock();
        let taken: Vec<_> = contents.records.drain(..most.min(contents.records.len())).collect();
        contents.weight -= taken.iter().map(Record::weight).sum::<usize>();
        contents.has_overflowed &= !contents.records.is_empty();
        contents.in_flight += taken.len();
        taken
    }

    pub(super) fn acknowledged(&self, records: usize) {
        self.settle(records, &self.published);
    }

    pub(super) fn refused(&self, records: usize) {
        self.settle(records, &self.refused);
    }

    fn settle(&self, records: usize, outcome: &Counter) {
        let contents = &mut *self.contents.lock();
        contents.in_flight -= records;
        self.queued.set(contents.unpublished() as f64);
        outcome.increment(records as u64);
    }
}

impl Observer for Queue {
    /// The oldest gives way, since recent changes are worth more.
    fn observe(&self, now: Now, device: &Device, change: StatusChange<'_>) {
        let reading = match change {
            StatusChange::Up(is_up) => Reading::Up(is_up),
            StatusChange::Entry(layout, position, slot) => Reading::Entry(
                Arc::clone(layout.name_of(position)),
                slot.clone().map(crate::wire::Value::into_owned),
            ),
        };
        let record = Record { device: Arc::clone(&device.name), time: now.wall, reading };
        let contents = &mut *self.contents.lock();
        contents.weight += record.weight();
        while contents.weight > self.capacity
            && let Some(oldest) = contents.records.pop_front()
        {
            contents.weight -= oldest.weight();
            self.overflowed.increment(1);
            if !std::mem::replace(&mut contents.has_overflowed, true)
                && let Some(skipped) = contents.log.admit(now.instant)
            {
                tracing::warn!(
                    "the queue for the broker is full, so the oldest changes are dropped until it catches up{skipped}"
                );
            }
        }
        contents.records.push_back(record);
        self.queued.set(contents.unpublished() as f64);
        if contents.records.len() == 1 {
            self.filled.notify_one();
        }
    }
}
