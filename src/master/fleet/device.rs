//! One device of a fleet.

use std::sync::Arc;

use super::labels::Labels;
use super::{Profile, Reach};
use crate::list::ExchangeList;
use crate::net::Address;

pub(crate) struct Device {
    pub(crate) name: Arc<str>,
    pub(crate) labels: Arc<Labels>,
    pub(crate) reach: Reach,
    pub(crate) profile: Arc<Profile>,
}

impl Device {
    pub(crate) fn list(&self) -> &Arc<ExchangeList> {
        &self.profile.list
    }

    /// Where to poll it, unless it dials in.
    pub(crate) fn address(&self) -> Option<&Address> {
        match &self.reach {
            Reach::Polled(address) => Some(address),
            Reach::Ulep { .. } | Reach::Iot { .. } => None,
        }
    }
}
