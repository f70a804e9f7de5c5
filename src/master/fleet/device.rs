//! One device of a fleet.

use std::sync::Arc;
use std::time::Duration;

use super::labels::Labels;
use crate::client::Settings;
use crate::input::Secret;
use crate::list::ExchangeList;
use crate::net::Address;

#[derive(Clone)]
pub(crate) struct Device {
    pub(crate) name: Arc<str>,
    pub(crate) labels: Arc<Labels>,
    pub(crate) endpoint: Endpoint,
    pub(crate) profile: Arc<Profile>,
    /// The list that the fleet gives it. The one in effect is a part of its status.
    pub(crate) list: Arc<ExchangeList>,
}

impl Device {
    /// `None` if the fleet names no list for it.
    pub(crate) fn given_list(&self) -> Option<&Arc<ExchangeList>> {
        Some(&self.list).filter(|list| ***list != ExchangeList::empty())
    }

    /// Whether only its labels can differ. Equal lists must be one copy by now.
    pub(crate) fn is_read_like(&self, other: &Self) -> bool {
        let has_same_list = Arc::ptr_eq(&self.list, &other.list)
            || self.given_list().or(other.given_list()).is_none();
        has_same_list && self.endpoint == other.endpoint && self.profile == other.profile
    }

    /// Where to poll it, unless it dials in.
    pub(crate) fn address(&self) -> Option<&Address> {
        match &self.endpoint {
            Endpoint::Polled(address) => Some(address),
            Endpoint::Ulep { .. } | Endpoint::Iot { .. } => None,
        }
    }
}

/// How a device's values arrive: by polls, or over a link that it dials.
///
/// A key is a part of it, so that a reload with another key ends the device's connection.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Endpoint {
    Polled(Address),
    Ulep { id: u64, key: Secret },
    Iot { key: Secret },
}

/// What devices with the same settings share.
#[derive(PartialEq)]
pub(crate) struct Profile {
    pub(crate) interval: Duration,
    pub(crate) statistics_interval: Duration,
    /// Whether to look for the mark, and go by the catalog of a device that shows it.
    pub(crate) uses_catalog: bool,
    pub(crate) settings: Arc<Settings>,
}
