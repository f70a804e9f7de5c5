//! The schedule and the loop that drive all devices. They decide nothing about a single one.

mod poller;
mod runner;
mod schedule;
#[cfg(test)]
mod simulation;
mod telemetry;
#[cfg(test)]
mod tests;

pub(super) use poller::Poller;
pub(super) use runner::{Message, run};
