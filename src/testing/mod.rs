//! Scaffolding for tests, fuzz targets and micro-benchmarks. None of it is in the product.

#[cfg(test)]
#[cfg(all(feature = "ulep", feature = "iot", feature = "utp"))]
mod captures;
#[cfg(test)]
mod helpers;
#[cfg(all(feature = "ulep", feature = "iot", feature = "utp"))]
pub mod internals;

#[cfg(test)]
pub(crate) use self::helpers::*;
