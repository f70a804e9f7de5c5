//! Warns of a fleet that asks for more than the poller can carry.

use crate::client::{REQUESTS_PER_SECOND, RESERVATION_TIME};
use crate::master::{Device, Fleet};
use crate::wire::MAX_ELEMENTS;

/// `receive_capacity` is how many answers the receive buffer holds.
pub(super) fn check(fleet: &Fleet, receive_capacity: usize) {
    let polled = || fleet.devices.iter().filter(|device| device.address().is_some());
    let polls_per_second = |device: &Device| device.profile.interval.as_secs_f64().recip();

    let reservations = polled().map(polls_per_second).sum::<f64>() * RESERVATION_TIME.as_secs_f64();
    if reservations * 2.0 > receive_capacity as f64 {
        tracing::warn!(
            "the receive buffer holds {receive_capacity} answers, which may slow this fleet's polls: raise net.core.rmem_max to 4194304"
        );
    }

    let requests = |device: &Device| device.list.entries().len().div_ceil(MAX_ELEMENTS).max(1);
    let sharing = polled().filter(|device| device.profile.settings.accept_any_source);
    let rate: f64 = sharing.map(|device| polls_per_second(device) * requests(device) as f64).sum();
    if rate > REQUESTS_PER_SECOND as f64 {
        tracing::warn!(
            "devices with accept-any-source share {REQUESTS_PER_SECOND} requests a second, and these need {rate:.0}: lengthen their interval, or use shards"
        );
    }
}
