//! The poller's own metrics and its rate-limited log lines.

use std::net::SocketAddr;
use std::time::Instant;

use ::metrics::{Counter, Gauge, Histogram, counter, describe_counter};

use crate::client::{DiscardReason, SendErrors};
use crate::process::metrics;
use crate::process::throttle::LogThrottle;

const DROPPED: &str = "marathontp_master_dropped_answers_total";
const SEND_ERRORS: &str = "marathontp_master_send_errors_total";

pub(super) struct Telemetry {
    pub(super) round_trip: Histogram,
    pub(super) schedule_lag: Histogram,
    pub(super) skipped_ticks: Counter,
    pub(super) kernel_drops: Counter,
    pub(super) devices: Gauge,
    buffer_full: Counter,
    other_send_errors: Counter,
    log: LogThrottle,
}

impl Telemetry {
    pub(super) fn new() -> Self {
        describe_counter!(DROPPED, "Datagrams that completed no request, by reason");
        counter!(DROPPED, "reason" => DiscardReason::Unexpected.label()).increment(0);
        describe_counter!(SEND_ERRORS, "Sends that the kernel turned down, by reason");
        Self {
            round_trip: metrics::histogram(
                "marathontp_master_rtt_seconds",
                "Round trips of requests answered at their first attempt",
            ),
            schedule_lag: metrics::histogram(
                "marathontp_master_schedule_lag_seconds",
                "How late each batch of polls began",
            ),
            skipped_ticks: metrics::counter(
                "marathontp_master_skipped_ticks_total",
                "Polls not made because the last had not ended or the master was late",
            ),
            kernel_drops: metrics::counter(
                "marathontp_master_kernel_drops_total",
                "Datagrams lost to a full receive buffer",
            ),
            devices: metrics::gauge("marathontp_master_devices", "Devices in this master's shard"),
            buffer_full: counter!(SEND_ERRORS, "reason" => "buffer_full"),
            other_send_errors: counter!(SEND_ERRORS, "reason" => "other"),
            log: LogThrottle::default(),
        }
    }

    pub(super) fn count_send_errors(&self, errors: SendErrors) {
        if errors != SendErrors::default() {
            self.buffer_full.increment(errors.buffer_full);
            self.other_send_errors.increment(errors.other);
        }
    }

    pub(super) fn dropped(&mut self, now: Instant, sender: SocketAddr, reason: DiscardReason) {
        counter!(DROPPED, "reason" => reason.label()).increment(1);
        // Duplicates and late answers are usual on any network.
        if reason != DiscardReason::Unexpected
            && let Some(skipped) = self.log.admit(now)
        {
            tracing::warn!("dropped a datagram from {sender}: {reason}{skipped}");
        }
    }
}
