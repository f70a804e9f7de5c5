//! Links over TCP: ULEP and IoT Protocol, on which devices dial in, and uTP, on which the master
//! publishes.
//!
//! Each protocol has a codec and, for each role, a [`Session`](session::Session) that knows neither
//! sockets nor clocks. One [`Connection`](connection::Connection) drives them all.

mod connection;
pub(crate) mod dial;
#[cfg(feature = "iot")]
pub(crate) mod iot;
#[cfg(feature = "master")]
pub(crate) mod listen;
mod redial;
mod session;
#[cfg(test)]
mod testing;
mod text;
#[cfg(feature = "ulep")]
pub(crate) mod ulep;
#[cfg(feature = "utp")]
pub(crate) mod utp;
