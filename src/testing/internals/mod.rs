//! What the fuzz targets and the micro-benchmarks need of the private parts. Not stable.

mod catalog;
pub mod fuzz;
mod picks;
pub mod scenes;
pub(crate) mod streams;
