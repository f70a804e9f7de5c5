//! A listener's metrics and its rate-limited log lines.

use std::net::SocketAddr;
use std::time::Instant;

use metrics::{Counter, Gauge, counter, describe_counter, describe_gauge, gauge};
use parking_lot::Mutex;

use super::host::{LoginError, LoginFailure, Unlisted};
use crate::link::session::Ended;
use crate::master::Device;
use crate::process::throttle::LogThrottle;
use crate::text::Printable;

const CONNECTIONS: &str = "marathontp_master_link_connections";
const FAILED_LOGINS: &str = "marathontp_master_link_turned_away_total";
const ENDED: &str = "marathontp_master_link_ended_total";
const IGNORED: &str = "marathontp_master_link_ignored_total";

pub(super) struct ListenerMetrics {
    protocol: &'static str,
    link: &'static str,
    connections: Gauge,
    ignored: Counter,
    /// Apart, so that a port scan cannot hide a wrong key.
    connection_log: Mutex<LogThrottle>,
    device_log: Mutex<LogThrottle>,
}

impl ListenerMetrics {
    pub(super) fn new(protocol: &'static str, link: &'static str) -> Self {
        describe_gauge!(CONNECTIONS, "Connections of devices that have logged in");
        describe_counter!(FAILED_LOGINS, "Connections that ended without a login, by reason");
        describe_counter!(ENDED, "Connections of devices that ended, by reason");
        describe_counter!(IGNORED, "Values for a topic or path that the device's list lacks");
        Self {
            protocol,
            link,
            connections: gauge!(CONNECTIONS, "link" => link),
            ignored: counter!(IGNORED, "link" => link),
            connection_log: Mutex::default(),
            device_log: Mutex::default(),
        }
    }

    pub(super) fn connected(&self) {
        self.connections.increment(1);
    }

    pub(super) fn disconnected(&self, cause: &Ended) {
        self.connections.decrement(1);
        counter!(ENDED, "link" => self.link, "reason" => cause.label()).increment(1);
    }

    pub(super) fn login_failed(&self, peer: SocketAddr, cause: &LoginFailure) {
        let (reason, log, cause) = match cause {
            LoginFailure::Refused(refusal) => {
                (label(refusal), &self.device_log, refusal.to_string())
            }
            LoginFailure::Ended(ended) => (ended.label(), &self.connection_log, ended.to_string()),
            LoginFailure::Evicted => {
                ("crowded_out", &self.connection_log, "too many others wait to log in".to_owned())
            }
        };
        counter!(FAILED_LOGINS, "link" => self.link, "reason" => reason).increment(1);
        if let Some(skipped) = log.lock().admit(Instant::now()) {
            let (protocol, cause) = (self.protocol, Printable(&cause));
            tracing::warn!("no {protocol} login from {peer}: {cause}{skipped}");
        }
    }

    pub(super) fn ignored(&self, device: &Device, Unlisted(what): &Unlisted) {
        self.ignored.increment(1);
        if let Some(skipped) = self.device_log.lock().admit(Instant::now()) {
            let (name, what) = (Printable(&device.name), Printable(what));
            tracing::warn!("{name} sent a value for {what}, which its list lacks{skipped}");
        }
    }
}

const fn label(refusal: &LoginError) -> &'static str {
    match refusal {
        LoginError::NoLogin => "no_login",
        LoginError::WrongKey(_) => "wrong_key",
        LoginError::UnknownDevice(_) => "unknown_device",
        LoginError::NoRoom => "no_room",
        LoginError::Reloaded => "replaced",
    }
}
