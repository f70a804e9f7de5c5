//! What the release offered, kept as files in `data/`. A test here fails when something in them
//! stops working, and passes when something is added. So add to the files, and change nothing.

mod agent;
#[cfg(all(feature = "ulep", feature = "iot-tls", feature = "utp"))]
mod commands;
mod data;
#[cfg(all(feature = "ulep", feature = "iot-tls", feature = "utp"))]
pub mod deployment;
#[cfg(all(feature = "ulep", feature = "iot-tls", feature = "utp"))]
mod json;
mod series;
