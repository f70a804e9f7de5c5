//! One device of a fleet.

use std::sync::Arc;

use super::Profile;
use super::labels::Labels;
use crate::list::ExchangeList;
use crate::net::Address;

const MAX_NAME: usize = 255;

pub(crate) struct Device {
    pub(crate) name: Arc<str>,
    pub(crate) labels: Arc<Labels>,
    pub(crate) reach: Reach,
    pub(crate) profile: Arc<Profile>,
}

/// How a device's values arrive.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Reach {
    Polled(Address),
}

impl Device {
    pub(crate) fn list(&self) -> &Arc<ExchangeList> {
        &self.profile.list
    }

    /// Where to poll it, unless it dials in.
    pub(crate) fn address(&self) -> Option<&Address> {
        match &self.reach {
            Reach::Polled(address) => Some(address),
        }
    }
}

pub(super) fn check_name(name: &str) -> Result<(), String> {
    match name {
        "" => Err("the device has no name".to_owned()),
        _ if name.len() > MAX_NAME => Err(format!("the name is longer than {MAX_NAME} bytes")),
        _ if name.contains(char::is_control) => {
            Err("the name holds a control character".to_owned())
        }
        _ => Ok(()),
    }
}
