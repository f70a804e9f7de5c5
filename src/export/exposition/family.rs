//! The metric families that devices have.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;

use crate::list::{Kind, series};
use crate::master::catalog::Heading;
use crate::master::readings::Statistic;
use crate::master::replace_control;

pub(super) struct Family {
    heading: FamilyHeading,
    /// Where they are among those of all families.
    pub(super) parts: Range<usize>,
}

enum FamilyHeading {
    /// The name and the help.
    Own(&'static str, &'static str),
    Listed(Arc<Heading>),
}

/// Rows of the snapshot that have a family's samples in the same place.
#[derive(Clone)]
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
    DownReason,
    /// The family with this number in the rows' layout.
    Entries(usize),
}

const COMMON: [(&str, Content, &str); 13] = [
    (
        "marathontp_up",
        Content::Up,
        "1 if the last poll was answered, or the device's connection is alive",
    ),
    (
        "marathontp_entry_error",
        Content::EntryErrors,
        "Present while an entry of a live device has no value",
    ),
    (
        "marathontp_device_info",
        Content::Info,
        "Always 1, with the device's address, serial and identifier",
    ),
    (
        "marathontp_last_success_timestamp_seconds",
        Content::LastSuccess,
        "When the device was last heard from",
    ),
    (
        "marathontp_rtt_seconds",
        Content::RoundTrip,
        "The latest round trip that needed no retransmit",
    ),
    ("marathontp_polls_total", Content::Polls, "Polls that ended"),
    ("marathontp_poll_failures_total", Content::Failures, "Polls that failed"),
    ("marathontp_retransmits_total", Content::Retransmits, "Datagrams sent again"),
    (
        "marathontp_agent_sent_total",
        Content::Statistic(Statistic::Sent),
        "Datagrams that the device sent",
    ),
    (
        "marathontp_agent_received_total",
        Content::Statistic(Statistic::Received),
        "Datagrams that the device received",
    ),
    (
        "marathontp_agent_failed_total",
        Content::Statistic(Statistic::Failed),
        "Datagrams that the device could not interpret",
    ),
    (
        "marathontp_agent_retried_total",
        Content::Statistic(Statistic::Retried),
        "Answers that the device sent again",
    ),
    (
        "marathontp_agent_successful_per_second",
        Content::Statistic(Statistic::SuccessfulPerSecond),
        "Requests that the device answered in one second",
    ),
];

impl Family {
    /// The families that every device has. They come first, and each has one part.
    pub(super) fn common() -> impl ExactSizeIterator<Item = (Self, Content)> {
        COMMON.iter().enumerate().map(|(at, &(name, content, help))| {
            (Self { heading: FamilyHeading::Own(name, help), parts: at..at + 1 }, content)
        })
    }

    /// Without a `heading` from a list, it is one of [`series::YIELDED`].
    pub(super) fn listed(name: &str, heading: Option<Arc<Heading>>, parts: Range<usize>) -> Self {
        let heading = match (heading, name) {
            (Some(heading), _) => FamilyHeading::Listed(heading),
            (None, series::DOWN_REASON) => FamilyHeading::Own(
                series::DOWN_REASON,
                "Present while a device is down, with the reason",
            ),
            (None, _) => FamilyHeading::Own(
                series::LIST_MISMATCH,
                "1 while the fleet's list disagrees with the device's catalog or identifier",
            ),
        };
        Self { heading, parts }
    }

    pub(super) fn name(&self) -> &str {
        match &self.heading {
            FamilyHeading::Own(name, _) => name,
            FamilyHeading::Listed(heading) => &heading.name,
        }
    }

    /// Appends the HELP and TYPE lines.
    pub(super) fn write_header(&self, out: &mut Vec<u8>) {
        let (help, kind) = match &self.heading {
            FamilyHeading::Own(name, help) if name.ends_with("_total") => {
                ((*help).into(), Kind::Counter)
            }
            FamilyHeading::Own(_, help) => ((*help).into(), Kind::Gauge),
            FamilyHeading::Listed(heading) => (escape_help(&heading.help), heading.kind()),
        };
        let name = self.name();
        for text in ["# HELP ", name, " ", &help, "\n# TYPE ", name, " ", kind.name(), "\n"] {
            out.extend_from_slice(text.as_bytes());
        }
    }
}

fn escape_help(help: &str) -> Cow<'_, str> {
    if help.bytes().all(|byte| matches!(byte, b' '..=b'~') && byte != b'\\') {
        return help.into();
    }
    let help = help.replace('\\', "\\\\").replace('\n', "\\n").replace('\r', "");
    help.chars().map(replace_control).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_entry_can_take_a_common_name() {
        assert!(Family::common().all(|(family, _)| series::is_taken(family.name())));
    }
}
