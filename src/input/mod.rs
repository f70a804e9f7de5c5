//! Files that people write: reading, decoding, and saying what is wrong with them.

#[cfg(feature = "master")]
mod cell;
mod document;
mod error;
mod links;
mod secret;
mod settings;
mod wording;

#[cfg(feature = "master")]
pub(crate) use cell::parse_cell;
pub(crate) use document::{Document, Encoding, KEY_FILE_MAGIC, SizeLimit};
pub use error::FileError;
pub(crate) use error::{Problem, did_you_mean, one_of};
pub(crate) use links::{Delivery, TopicKeys, UlepDialect, UlepRevision};
pub(crate) use secret::{Secret, read_pem, read_secret_text, read_xtea_key, warn_if_public};
pub(crate) use settings::{
    LONGEST_DURATION, Listen, MAX_DEVICE_NAME, Period, check_device_name, parse_device_name,
    parse_duration, parse_listen, parse_period,
};
