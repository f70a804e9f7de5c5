//! Files that people write: reading, decoding, and saying what is wrong with them.

#[cfg(feature = "master")]
mod cell;
mod document;
mod duration;
mod encoding;
mod error;
mod links;
mod listen;
mod lookalike;
mod name;
mod problem;
mod secret;
mod wording;

#[cfg(feature = "master")]
pub(crate) use cell::parse_cell;
pub(crate) use document::{Document, KEY_FILE_MAGIC, SizeLimit};
pub(crate) use duration::LONGEST_DURATION;
pub(crate) use duration::{Period, parse_duration, parse_period};
#[cfg(feature = "master")]
pub(crate) use encoding::Encoding;
pub use error::FileError;
pub(crate) use error::{did_you_mean, one_of};
pub(crate) use links::{Delivery, TopicKeys, UlepDialect, UlepRevision};
pub(crate) use listen::{Listen, parse_listen};
pub(crate) use name::{MAX_DEVICE_NAME, check_device_name, parse_device_name};
pub(crate) use problem::Problem;
pub(crate) use secret::{Secret, read_pem, read_secret_text, read_xtea_key, warn_if_public};
