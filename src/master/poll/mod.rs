//! Polling: whom to ask when, and for what.

mod capacity;
mod in_progress;
mod lookups;
mod plan;
mod polled;
mod poller;
mod resolver;
mod route;
mod runner;
mod schedule;
#[cfg(test)]
mod simulation;
mod tag;
mod telemetry;
mod writes;

pub(super) use runner::{Message, run};
