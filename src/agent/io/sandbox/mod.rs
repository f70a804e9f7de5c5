//! Tells when systemd's sandbox is why a source or a sink fails.

mod barred;
mod diagnosis;
mod mounts;
mod obstacle;
mod resolve;
#[cfg(test)]
mod tests;

pub(crate) use barred::{Barred, explain_command, explain_file, refuse_private};
