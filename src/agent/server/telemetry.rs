//! The agent's own metrics and its rate-limited log lines.

use std::io;
use std::net::SocketAddr;
use std::time::Instant;

use ::metrics::{Counter, counter, describe_counter};
use parking_lot::Mutex;

use crate::agent::answer::{DropReason, Requester};
use crate::agent::write::WriteResult;
use crate::process::metrics;
use crate::process::throttle::LogThrottle;

const DROPPED: &str = "marathontp_agent_dropped_total";

pub(super) struct Telemetry {
    pub(super) datagrams: Counter,
    pub(super) answers: Counter,
    pub(super) kernel_drops: Counter,
    writes: Counter,
    refused_writes: Counter,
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
        let Err(error) = result else { return self.writes.increment(1) };
        self.refused_writes.increment(1);
        if let Some(skipped) = self.refusal_log.lock().admit(Instant::now()) {
            tracing::warn!("refused a write from {sender}: {error}{skipped}");
        }
    }
}
