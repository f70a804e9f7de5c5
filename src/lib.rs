//! MarathonTP: a small text protocol over UDP for reading and writing a device's numbered values.

mod input;
pub mod list;
#[cfg(test)]
mod testing;
pub mod wire;

pub use input::FileError;
