//! Polling: whom to ask when, and for what.

mod in_progress;
mod plan;
mod poller;
mod resolver;
mod runner;
mod schedule;
mod telemetry;

pub(super) use runner::{Message, run};
