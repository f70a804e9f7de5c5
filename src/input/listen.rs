//! An address to listen on, as files and flags spell it.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use serde::{Deserialize, Deserializer};

use super::Problem;

/// An address with a port, in a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Listen(pub(crate) SocketAddr);

impl<'de> Deserialize<'de> for Listen {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        parse_listen(&String::deserialize(deserializer)?, None).map(Self).map_err(Problem::raise)
    }
}

/// Reads `IP:PORT`, `localhost:PORT`, `:PORT` for every IPv4 address, or with a default port `IP`.
pub(crate) fn parse_listen(text: &str, default_port: Option<u16>) -> Result<SocketAddr, Problem> {
    let host = |host: &str| match host {
        "localhost" => Some(IpAddr::V4(Ipv4Addr::LOCALHOST)),
        _ => host.trim_start_matches('[').trim_end_matches(']').parse().ok(),
    };
    let named = || match text.rsplit_once(':')? {
        ("", port) => Some((Ipv4Addr::UNSPECIFIED, port.parse().ok()?).into()),
        ("localhost", port) => Some((Ipv4Addr::LOCALHOST, port.parse().ok()?).into()),
        _ => None,
    };
    let without_port = || Some((host(text)?, default_port?).into());
    text.parse().ok().or_else(named).or_else(without_port).ok_or_else(|| {
        Problem::new(
            format!("`{text}` is not an address to listen on"),
            "write IP:PORT, as in 127.0.0.1:9384 or [::]:9384",
        )
    })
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
        ] {
            assert_eq!(parse_listen(text, Some(7)).unwrap().to_string(), meant);
        }
        assert!(parse_listen("127.0.0.1", None).is_err() && parse_listen("9384", Some(7)).is_err());
    }
}
