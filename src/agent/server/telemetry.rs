//! The agent's own metrics and its rate-limited log lines.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::Instant;

use ::metrics::{Counter, counter, describe_counter};
use parking_lot::Mutex;

use crate::agent::answer::{DropReason, Requester};
use crate::agent::write::{WriteError, WriteResult};
use crate::process::metrics;
use crate::process::throttle::LogThrottle;
use crate::text::Printable;

const DROPPED: &str = "marathontp_agent_dropped_total";

pub(super) struct Telemetry {
    pub(super) datagrams: Counter,
    pub(super) answers: Counter,
    pub(super) kernel_drops: Counter,
    writes: Counter,
    refused_writes: Counter,
    unconfirmed_writes: Counter,
    send_errors: Counter,
    /// Apart, so that a flood of noise cannot hide why a write was refused.
    drop_log: Mutex<LogThrottle>,
    refusal_log: Mutex<LogThrottle>,
}

impl Telemetry {
    pub(super) fn new() -> Self {
        describe_counter!(DROPPED, "Datagrams that got no answer, by reason");
        Self {
            datagrams: metrics::counter(
                "marathontp_agent_datagrams_total",
                "Datagrams received, good or bad",
            ),
            answers: metrics::counter(
                "marathontp_agent_answers_total",
                "Answers handed to the kernel",
            ),
            kernel_drops: metrics::counter(
                "marathontp_agent_kernel_drops_total",
                "Datagrams lost to a full receive buffer",
            ),
            writes: metrics::counter("marathontp_agent_writes_total", "Values written"),
            refused_writes: metrics::counter(
                "marathontp_agent_refused_writes_total",
                "Values not written",
            ),
            unconfirmed_writes: metrics::counter(
                "marathontp_agent_unconfirmed_writes_total",
                "Writes that failed but may have acted, and so got no answer",
            ),
            send_errors: metrics::counter(
                "marathontp_agent_send_errors_total",
                "Answers that the kernel would not send",
            ),
            drop_log: Mutex::default(),
            refusal_log: Mutex::default(),
        }
    }

    pub(super) fn dropped(&self, now: Instant, sender: SocketAddr, reason: DropReason) {
        counter!(DROPPED, "reason" => reason.label()).increment(1);
        if !reason.is_usual()
            && let Some(skipped) = self.drop_log.lock().admit(now)
        {
            tracing::warn!("dropped a datagram from {sender}: {reason}{skipped}");
        }
    }

    pub(super) fn unsent(&self, peer: SocketAddr, error: &io::Error) {
        self.send_errors.increment(1);
        if let Some(skipped) = self.drop_log.lock().admit(Instant::now()) {
            tracing::warn!("cannot answer {peer}: {error}{skipped}");
        }
    }

    pub(super) fn written(&self, sender: Requester, result: &WriteResult) {
        self.counter_of(result).increment(1);
        match result {
            Ok(()) => {}
            // Never left out, since its sender is told nothing.
            Err(error @ WriteError::Unconfirmed { .. }) => {
                tracing::warn!("gave no answer to a write from {sender}: {error}");
            }
            Err(error) => {
                if let Some(skipped) = self.refusal_log.lock().admit(Instant::now()) {
                    tracing::warn!("refused a write from {sender}: {error}{skipped}");
                }
            }
        }
    }

    /// Never left out: a link may deliver a write after the master has given up on it.
    pub(super) fn written_over_link(&self, master: IpAddr, assignment: &str, result: &WriteResult) {
        self.counter_of(result).increment(1);
        let write = format!("a write of {} over the link to {master}", Printable(assignment));
        match result {
            Ok(()) => tracing::info!("{write} is done"),
            Err(error @ WriteError::Unconfirmed { .. }) => {
                tracing::warn!("{write} is unconfirmed: {error}");
            }
            Err(error) => tracing::warn!("{write} is refused: {error}"),
        }
    }

    fn counter_of(&self, result: &WriteResult) -> &Counter {
        match result {
            Ok(()) => &self.writes,
            Err(WriteError::Unconfirmed { .. }) => &self.unconfirmed_writes,
            Err(_) => &self.refused_writes,
        }
    }
}
