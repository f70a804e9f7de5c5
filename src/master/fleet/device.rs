//! One device of a fleet.

use std::sync::Arc;

use super::labels::Labels;
use super::{Endpoint, Profile};
use crate::list::ExchangeList;
use crate::net::Address;

pub(crate) struct Device {
    pub(crate) name: Arc<str>,
    pub(crate) labels: Arc<Labels>,
    pub(crate) endpoint: Endpoint,
    pub(crate) profile: Arc<Profile>,
    /// The list that the fleet gives it. The one in effect is a part of its status.
    pub(crate) list: Arc<ExchangeList>,
}

impl Device {
    /// Where to poll it, unless it dials in.
    pub(crate) fn address(&self) -> Option<&Address> {
        match &self.endpoint {
            Endpoint::Polled(address) => Some(address),
            Endpoint::Ulep { .. } | Endpoint::Iot { .. } => None,
        }
    }
}
