//! Looks for devices in the fleet's networks.

mod progress;
mod sweeper;

#[cfg(test)]
pub(super) use self::progress::Sweeps;
pub(crate) use self::sweeper::Sweeper;
