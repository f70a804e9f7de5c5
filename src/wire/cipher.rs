//! The XTEA mode of protocol 1.1: ECB over the payload, padded with spaces.

use std::fmt;

use xtea::Xtea;
use xtea::cipher::{BlockCipherDecrypt, BlockCipherEncrypt, KeyInit};

use super::ParseError;

const KEY_LENGTH: usize = 16;
const BLOCK: usize = 8;
const PADDING: u8 = b' ';

/// A key for the XTEA mode of protocol 1.1.
///
/// The mode is there for compatibility: it authenticates nothing and stops no replay.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct XteaKey([u8; KEY_LENGTH]);

/// Why a password is no [`XteaKey`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum KeyError {
    /// The password is empty.
    #[error("the key is empty")]
    Empty,
    /// The password is longer than 16 bytes.
    #[error("the key is longer than {KEY_LENGTH} bytes")]
    TooLong,
}

impl XteaKey {
    /// The key for a password of 1 to 16 bytes.
    pub fn new(password: &[u8]) -> Result<Self, KeyError> {
        if password.is_empty() {
            return Err(KeyError::Empty);
        }
        let mut key = [PADDING; KEY_LENGTH];
        key.get_mut(..password.len()).ok_or(KeyError::TooLong)?.copy_from_slice(password);
        Ok(Self(key))
    }

    /// Pads and enciphers all of `buffer` from `start` on.
    pub(super) fn encipher(&self, buffer: &mut Vec<u8>, start: usize) {
        buffer.resize(start + (buffer.len() - start).next_multiple_of(BLOCK), PADDING);
        let cipher = Xtea::new(&self.0.into());
        for block in buffer[start..].as_chunks_mut::<BLOCK>().0 {
            cipher.encrypt_block(block.into());
        }
    }

    /// The clear text of `payload`, without its padding.
    pub(super) fn decipher<'a>(
        &self,
        payload: &[u8],
        scratch: &'a mut Vec<u8>,
    ) -> Result<&'a [u8], ParseError> {
        scratch.clear();
        let (whole_blocks, rest) = payload.as_chunks::<BLOCK>();
        scratch.extend_from_slice(whole_blocks.as_flattened());

        let cipher = Xtea::new(&self.0.into());
        for block in scratch.as_chunks_mut::<BLOCK>().0 {
            cipher.decrypt_block(block.into());
        }
        while scratch.pop_if(|byte| *byte == PADDING).is_some() {}

        // Nothing marks a wrong key, but every payload starts with a number or a name.
        let first_field = scratch.split(|&byte| byte == b':').next().unwrap_or_default();
        let is_plausible = |byte: &u8| byte.is_ascii_alphanumeric() || b"_-+.".contains(byte);
        if first_field.is_empty() || !first_field.iter().all(is_plausible) {
            return Err(ParseError::Cipher);
        }
        if rest.is_empty() { Ok(scratch) } else { Err(ParseError::CipherLength) }
    }
}

impl fmt::Debug for XteaKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("XteaKey(…)")
    }
}
