//! Finds devices in the fleet's networks, and keeps them in the fleet.

mod roster;
mod sweeper;
#[cfg(test)]
mod tests;

pub(crate) use self::sweeper::Sweeper;
