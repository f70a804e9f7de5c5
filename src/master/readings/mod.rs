//! The latest readings: written by the poller and the links, read by the exporters.

mod presence;
mod roster;
mod status;
mod trips;
mod update;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, RwLock};

use self::presence::Line;
pub(crate) use self::presence::Presence;
pub(crate) use self::roster::{Roster, Seat};
pub(crate) use self::status::{
    Counts, EntryError, Health, Identity, Slot, Statistic, Status, slot_for,
};
pub(crate) use self::trips::{Trip, Trips};
pub(crate) use self::update::{Change, Now, Observer, Update};
use super::Fleet;
use crate::throttle::LogThrottle;

pub(crate) struct Readings {
    roster: RwLock<Arc<Roster>>,
}

/// Who hears of changes.
struct Audience {
    observer: Option<Arc<dyn Observer>>,
    log: Mutex<LogThrottle>,
}

impl Readings {
    pub(crate) fn new(fleet: Fleet, observer: Option<Arc<dyn Observer>>) -> Self {
        // A site that fails is logged whole; a fleet that flaps is not.
        let log = Mutex::new(LogThrottle::new(200, Duration::from_secs(1)));
        Self {
            roster: RwLock::new(Arc::new(Roster::new(fleet, Arc::new(Audience { observer, log })))),
        }
    }

    /// The roster of the moment. After a reload, it gets no more updates.
    pub(crate) fn roster(&self) -> Arc<Roster> {
        Arc::clone(&self.roster.read())
    }

    /// Changes to `fleet`. Gives, by old seat, the new seat of each device that is unchanged.
    pub(super) fn reload(&self, now: Now, fleet: Fleet) -> Vec<Option<Seat>> {
        let mut roster = self.roster.write();
        let (successor, new_seats) = roster.succeeded_by(fleet);
        roster.announce_losses(now, &successor, &new_seats);
        *roster = Arc::new(successor);
        new_seats
    }
}
