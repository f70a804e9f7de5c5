//! The metric families that devices have.

use std::ops::Range;

use crate::list::{Kind, series};
use crate::master::catalog::Heading;
use crate::master::readings::Statistic;
use crate::master::replace_control;

pub(super) struct Family {
    pub(super) name: String,
    /// The HELP and TYPE lines.
    pub(super) header: String,
    pub(super) parts: Vec<Part>,
}

/// Rows of the snapshot that have a family's samples in the same place.
pub(super) struct Part {
    pub(super) rows: Range<usize>,
    pub(super) content: Content,
}

#[derive(Clone, Copy)]
pub(super) enum Content {
    Up,
    EntryErrors,
    Info,
    LastSuccess,
    RoundTrip,
    Polls,
    Failures,
    Retransmits,
    Statistic(Statistic),
    ListMismatch,
    /// The family with this number in the rows' layout.
    Entries(usize),
}

const COMMON: [(&str, Content, &str); 13] = [
    ("up", Content::Up, "1 if the last poll was answered, or the device's connection is alive"),
    ("entry_error", Content::EntryErrors, "Present while an entry of a live device has no value"),
    ("device_info", Content::Info, "Always 1, with the device's address, serial and identifier"),
    ("last_success_timestamp_seconds", Content::LastSuccess, "When the device was last heard from"),
    ("rtt_seconds", Content::RoundTrip, "The latest round trip that needed no retransmit"),
    ("polls_total", Content::Polls, "Polls that ended"),
    ("poll_failures_total", Content::Failures, "Polls that failed"),
    ("retransmits_total", Content::Retransmits, "Datagrams sent again"),
    ("agent_sent_total", Content::Statistic(Statistic::Sent), "Datagrams that the device sent"),
    (
        "agent_received_total",
        Content::Statistic(Statistic::Received),
        "Datagrams that the device received",
    ),
    (
        "agent_failed_total",
        Content::Statistic(Statistic::Failed),
        "Datagrams that the device could not interpret",
    ),
    (
        "agent_retried_total",
        Content::Statistic(Statistic::Retried),
        "Answers that the device sent again",
    ),
    (
        "agent_successful_per_second",
        Content::Statistic(Statistic::SuccessfulPerSecond),
        "Requests that the device answered in one second",
    ),
];

impl Family {
    fn new(name: String, kind: Kind, help: &str) -> Self {
        let help = help.replace('\\', "\\\\").replace('\n', "\\n").replace('\r', "");
        let help: String = help.chars().map(replace_control).collect();
        Self {
            header: format!("# HELP {name} {help}\n# TYPE {name} {kind}\n"),
            name,
            parts: Vec::new(),
        }
    }

    /// The families that every device has, for the first `rows` rows.
    pub(super) fn common(rows: usize) -> impl Iterator<Item = Self> {
        COMMON.into_iter().map(move |(name, content, help)| {
            let kind = if name.ends_with("_total") { Kind::Counter } else { Kind::Gauge };
            Self {
                parts: vec![Part { rows: 0..rows, content }],
                ..Self::new(format!("marathontp_{name}"), kind, help)
            }
        })
    }

    /// As yet without rows.
    pub(super) fn of_entries(heading: &Heading) -> Self {
        Self::new(heading.name.clone(), heading.kind(), &heading.help)
    }

    /// As yet without rows.
    pub(super) fn list_mismatch() -> Self {
        let help = "1 while the fleet's list disagrees with the device's catalog or identifier";
        Self::new(series::LIST_MISMATCH.to_owned(), Kind::Gauge, help)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_entry_can_take_a_common_name() {
        assert!(Family::common(0).all(|family| series::is_taken(&family.name)));
    }
}
