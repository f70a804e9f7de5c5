//! Values and packets of MarathonTP 1.0 and 1.1: bytes in, bytes out.
//!
//! Parsing borrows from the datagram and formatting appends to the caller's buffer, so neither
//! allocates for a well-formed packet.
//!
//! ```
//! use marathontp::wire::{Body, Packet, Value};
//!
//! let packet = Packet::parse(b"{1.0:A:7:1:0:Si:84.83}")?;
//! let Body::ReadAnswer(readings) = &packet.body else { panic!("not a read answer") };
//! assert_eq!(readings[0], Ok(Value::Single(84.83)));
//!
//! let mut datagram = Vec::new();
//! packet.format(&mut datagram)?;
//! assert_eq!(datagram, b"{1.0:A:7:1:0:Si:84.83}");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod decimal;
pub(crate) mod extension;
pub(crate) mod frame;
mod packet;
#[cfg(test)]
mod tests;
mod value;

pub(crate) use decimal::Decimal;
pub(crate) use frame::{Command, Direction, Frame};
pub use frame::{
    FormatError, Framing, Header, KeyError, ParseError, TransactionNumber, Version, XteaKey,
};
pub use packet::{Assignment, Body, Code, Element, Elements, Index, NoValue, Packet, Reading};
pub(crate) use value::{Json, cut_to_limit, replace_reserved, write_float, write_integer};
pub use value::{Type, Value, ValueError};

/// The most elements that one packet carries.
pub const MAX_ELEMENTS: usize = 10;

/// The longest datagram, in bytes, that is sent or understood.
pub const MAX_DATAGRAM: usize = 8192;

/// The longest string, in bytes, that an agent holds: ten of them fit one datagram.
pub const MAX_STRING: usize = 512;

/// How long an agent remembers a write, so that a repeat of it is not applied again.
pub(crate) const WRITE_REMEMBERED_FOR: std::time::Duration = std::time::Duration::from_secs(60);
