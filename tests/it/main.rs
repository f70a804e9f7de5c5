//! Tests of the real binary, over real sockets. Those in `system` need root and Debian packages.

#![allow(clippy::unwrap_used, reason = "a panic is how a test fails")]

mod agent;
mod commands;
mod examples;
mod links;
mod master;
mod support;
mod system;
