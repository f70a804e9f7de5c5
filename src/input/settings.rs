//! Values with the same syntax in files and flags: durations, listen addresses, device names and
//! link settings.

use std::collections::HashMap;
use std::fmt;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, SocketAddrV6};
use std::path::Path;
use std::time::Duration;

use nix::net::if_::if_nametoindex;
use serde::de::{Deserializer, Visitor};
use serde::{Deserialize, de};

use super::secret::{read_secret, read_secret_text};
use super::{FileError, Problem, Secret};

/// The longest duration accepted, so that `Instant + Duration` cannot overflow.
pub(crate) const LONGEST_DURATION: Duration = Duration::from_secs(366 * 24 * 60 * 60);
/// The resolution of the timers.
const SHORTEST_PERIOD: Duration = Duration::from_millis(1);

/// Reads a duration such as `500ms` or `1h 30m`, which may be zero.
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

/// Parses an interval or a timeout, which must be at least 1 ms.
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

/// An address with a port, in a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Listen(pub(crate) SocketAddr);

impl<'de> Deserialize<'de> for Listen {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        parse_listen(&String::deserialize(deserializer)?, None).map(Self).map_err(Problem::raise)
    }
}

/// Reads `IP:PORT`, `localhost:PORT`, `:PORT` for every IPv4 address, or with a default port `IP`.
/// An IPv6 address may name its interface, as in `[fe80::1%eth0]:9384`.
pub(crate) fn parse_listen(text: &str, default_port: Option<u16>) -> Result<SocketAddr, Problem> {
    let malformed = || {
        Problem::new(
            format!("`{text}` is not an address to listen on"),
            "write IP:PORT, as in 127.0.0.1:9384 or [::]:9384",
        )
    };
    let (host, port) = match text.rsplit_once(':') {
        Some((host, port)) if host.ends_with(']') || !host.contains(':') => {
            (host, port.parse().ok())
        }
        _ if text.is_empty() => return Err(malformed()),
        _ => (text, default_port),
    };
    let port = port.ok_or_else(malformed)?;
    let host = host.trim_start_matches('[').trim_end_matches(']');
    let (host, zone) = host.split_once('%').map_or((host, None), |(host, zone)| (host, Some(zone)));
    let ip = match host {
        "" => Ipv4Addr::UNSPECIFIED.into(),
        "localhost" => Ipv4Addr::LOCALHOST.into(),
        _ => host.parse().map_err(|_| malformed())?,
    };
    match (ip, zone) {
        (IpAddr::V6(ip), Some(zone)) => Ok(SocketAddrV6::new(ip, port, 0, interface(zone)?).into()),
        (IpAddr::V6(ip), None) if ip.is_unicast_link_local() => Err(Problem::new(
            format!("`{ip}` is link-local"),
            format!("name its interface, as in [{ip}%eth0]:{port}"),
        )),
        (_, None) => Ok((ip, port).into()),
        (IpAddr::V4(_), Some(_)) => Err(malformed()),
    }
}

fn interface(zone: &str) -> Result<u32, Problem> {
    zone.parse().or_else(|_| if_nametoindex(zone)).map_err(|_| {
        Problem::new(format!("this host has no interface `{zone}`"), "`ip link` lists those it has")
    })
}

pub(crate) const MAX_DEVICE_NAME: usize = 255;

/// Validates a device name, whether from a fleet or sent by an agent that dials in.
pub(crate) fn check_device_name(name: &str) -> Result<(), Problem> {
    let cause = match name {
        "" => "the device has no name",
        _ if name.len() > MAX_DEVICE_NAME => {
            &format!("the name is longer than {MAX_DEVICE_NAME} bytes")
        }
        _ if name.contains(char::is_control) => "the name holds a control character",
        _ => return Ok(()),
    };
    Err(Problem::without_remedy(cause))
}

pub(crate) fn parse_device_name(name: &str) -> Result<String, String> {
    check_device_name(name).map(|()| name.to_owned()).map_err(|problem| problem.cause)
}

/// Which revision of ULEP a link speaks. It must be set, since nothing on the wire tells.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum UlepRevision {
    /// Of June 2020, with PING and one-way links
    #[default]
    New,
    /// The one before it
    Old,
}

/// What all ends of a ULEP deployment must agree on beforehand.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct UlepDialect {
    pub(crate) revision: UlepRevision,
    /// The length of a device id on the wire: 1 to 8 bytes.
    pub(crate) id_bytes: usize,
    pub(crate) key_bytes: usize,
    /// PING and PONG are an empty TRANSMIT and its TRANSACK, not one byte each.
    pub(crate) long_ping: bool,
}

impl Default for UlepDialect {
    fn default() -> Self {
        Self { revision: UlepRevision::New, id_bytes: 4, key_bytes: 16, long_ping: false }
    }
}

impl UlepDialect {
    /// ULEP defines no padding, so the key must fill its field.
    pub(crate) fn read_key(self, path: &Path) -> Result<Secret, FileError> {
        let (key, wanted) = (read_secret(path)?, self.key_bytes);
        if key.len() != wanted {
            let error = FileError::new(path, format!("the key has {} bytes", key.len()));
            return Err(error.remedy(format!("a ULEP key has exactly {wanted}")));
        }
        Ok(Secret::new(&key))
    }
}

/// uTP's delivery modes, with their numbers on the wire.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Delivery {
    /// The broker sends each message at once
    #[default]
    Express = 0,
    /// The broker announces each message, and holds it until it is fetched
    Reliable = 1,
    /// As reliable, with several messages to a frame
    Batch = 2,
}

/// The keys that a uTP broker has issued for topics.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct TopicKeys {
    pub(crate) by_topic: HashMap<String, Secret>,
    pub(crate) for_the_rest: Option<Secret>,
}

impl TopicKeys {
    /// Reads lines of `KEY/TOPIC`, and at most one of `KEY` alone. An error shows no line's text.
    pub(crate) fn read(path: &Path) -> Result<Self, FileError> {
        let (text, mut keys) = (read_secret_text(path, 64)?, Self::default());
        let lines = text.lines().map(str::trim).zip(1..);
        for (line, number) in lines.filter(|(line, _)| !line.is_empty() && !line.starts_with('#')) {
            let refuse = |problem| {
                FileError::new(path, format!("line {number} {problem}"))
                    .remedy("write one KEY/TOPIC on a line, or KEY alone for all other topics")
            };
            let (key, topic) =
                line.split_once('/').map_or((line, None), |(key, topic)| (key, Some(topic)));
            let is_word = |text: &str| {
                !text.is_empty() && !text.contains(|c: char| c.is_whitespace() || c == '/')
            };
            if !is_word(key) || !key.is_ascii() || !topic.is_none_or(is_word) {
                return Err(refuse("is not a key"));
            }
            let earlier = match topic {
                Some(topic) => keys.by_topic.insert(topic.to_owned(), Secret::new(key.as_bytes())),
                None => keys.for_the_rest.replace(Secret::new(key.as_bytes())),
            };
            if earlier.is_some() {
                return Err(refuse("is for the same topic as an earlier one"));
            }
        }
        Ok(keys)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn short_forms_are_filled_in() {
        for (text, meant) in [
            (":9", "0.0.0.0:9"),
            ("localhost:9", "127.0.0.1:9"),
            ("::1", "[::1]:7"),
            ("[::]:9", "[::]:9"),
            ("[fe80::1%lo]", "[fe80::1%1]:7"),
            ("fe80::1%lo", "[fe80::1%1]:7"),
            ("[fe80::1%1]:9", "[fe80::1%1]:9"),
        ] {
            assert_eq!(parse_listen(text, Some(7)).unwrap().to_string(), meant);
        }
        assert!(parse_listen("127.0.0.1", None).is_err() && parse_listen("9384", Some(7)).is_err());
    }

    #[test]
    fn a_link_local_address_needs_an_interface_that_exists() {
        let refusal = |text| parse_listen(text, Some(7)).unwrap_err().to_string();
        assert!(refusal("fe80::1").ends_with("as in [fe80::1%eth0]:7"));
        assert!(refusal("[fe80::1%gone9]").contains("no interface `gone9`"));
    }
}
