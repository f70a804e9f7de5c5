//! An address to listen on, as files and flags spell it.

use std::net::{IpAddr, Ipv4Addr, SocketAddr, SocketAddrV6};

use nix::net::if_::if_nametoindex;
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
