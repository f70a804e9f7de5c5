//! What the fuzz targets and the micro-benchmarks need of the private parts. Not stable.

mod catalog;
pub mod fuzz;
mod picks;
pub mod scenes;
#[cfg(feature = "keys")]
mod session;
pub(crate) mod streams;
