//! `--iot`

use std::path::PathBuf;

use super::link::{Link, Timing, parse_master};
use crate::agent::host_name;
use crate::cli::failure::{Failure, Outcome};
use crate::input::{FileError, Secret, check_device_name, read_pem};
use crate::link::iot::{IotCaller, Login};
use crate::list::ExchangeList;
use crate::net::{Address, TlsClient};

#[derive(clap::Args)]
pub(super) struct IotFlags {
    /// Dial this master, and send it all entries over IoT Protocol
    #[arg(long, value_name = "HOST:PORT", env = "MARATHONTP_IOT", value_parser = parse_master, requires = "iot_key_file")]
    iot: Option<Address>,
    /// The device's name in the fleet [default: the list's serial, or the host name]
    #[arg(long, value_name = "NAME", env = "MARATHONTP_IOT_DEVICE", requires = "iot")]
    iot_device: Option<String>,
    /// The file with the device's key
    #[arg(long, value_name = "FILE", env = "MARATHONTP_IOT_KEY_FILE", requires = "iot")]
    iot_key_file: Option<PathBuf>,
    /// Use TLS, and trust the certificates in this PEM file
    #[arg(long, value_name = "FILE", env = "MARATHONTP_IOT_CA_FILE", requires = "iot")]
    iot_ca_file: Option<PathBuf>,
}

impl IotFlags {
    pub(super) fn link(&self, list: &ExchangeList, timing: Timing) -> Outcome<Option<Link>> {
        let Self { iot: Some(master), iot_key_file: Some(key_file), .. } = self else {
            return Ok(None);
        };
        let device =
            self.iot_device.as_deref().or(list.serial()).map_or_else(host_name, str::to_owned);
        check_device_name(&device)
            .map_err(|problem| Failure::Usage(format!("--iot-device: {problem}")))?;
        let key = Secret::read_word(key_file)?;
        let (mut credentials, mut tls) = (vec![key.clone()], None);
        if let Some(path) = &self.iot_ca_file {
            let trusted = read_pem(path)?;
            tls = Some(
                TlsClient::new(&trusted, master).map_err(|error| FileError::new(path, error))?,
            );
            credentials.push(Secret::new(&trusted));
        }
        let login = Login { device, key, keep_alive: timing.keep_alive };
        Ok(Some(Link::new(master.clone(), tls, timing, credentials, move |now| {
            IotCaller::new(now, &login)
        })))
    }
}
