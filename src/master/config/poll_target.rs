//! What `--poll` names.

use std::num::NonZeroU16;
use std::str::FromStr;

use crate::client::Subnet;
use crate::net::{Address, AddressError};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum PollTarget {
    /// An address as it was written, which is the device's name too.
    Device(String),
    Network {
        subnet: Subnet,
        port: Option<NonZeroU16>,
    },
}

impl FromStr for PollTarget {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let Some((ip, rest)) = text.split_once('/') else {
            // Any port will do here: the protocol, which has the default, is not known yet.
            Address::parse(text, Some(1)).map_err(|error| error.to_string())?;
            return Ok(Self::Device(text.to_owned()));
        };
        let (prefix, port) =
            rest.split_once(':').map_or((rest, None), |(prefix, port)| (prefix, Some(port)));
        Ok(Self::Network {
            subnet: format!("{ip}/{prefix}")
                .parse::<Subnet>()
                .map_err(|error| error.to_string())?,
            port: port.map(str::parse).transpose().map_err(|_| AddressError::Port.to_string())?,
        })
    }
}
