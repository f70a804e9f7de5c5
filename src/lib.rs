//! MarathonTP: a small text protocol over UDP for reading and writing a device's numbered values.

#[cfg(test)]
mod testing;
pub mod wire;
