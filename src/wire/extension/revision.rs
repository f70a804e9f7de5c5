//! The name of a catalog, and the value that announces it.

use std::fmt;

use sha2::{Digest, Sha256};

use crate::wire::Index;

/// The first half of a catalog's SHA-256.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Revision([u8; 16]);

impl Revision {
    pub(crate) fn of(catalog: &[u8]) -> Self {
        let digest = Sha256::digest(catalog);
        Self(std::array::from_fn(|at| digest[at]))
    }

    pub(super) fn parse(text: &[u8]) -> Option<Self> {
        let text =
            str::from_utf8(text).ok().filter(|text| text.len() == 32 && !text.starts_with('+'))?;
        u128::from_str_radix(text, 16).ok().map(|number| Self(number.to_be_bytes()))
    }
}

impl fmt::Display for Revision {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", u128::from_be_bytes(self.0))
    }
}

/// The string by which a device says that it has a catalog.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Mark(pub(crate) Revision);

impl Mark {
    /// The reference leaves this index to third parties.
    pub(crate) const INDEX: Index = Index(u16::MAX);
    /// With the extension's version.
    const START: &str = "marathontp-catalog 1 ";

    pub(crate) fn parse(text: &str) -> Option<Self> {
        Revision::parse(text.strip_prefix(Self::START)?.as_bytes()).map(Self)
    }
}

impl fmt::Display for Mark {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", Self::START, self.0)
    }
}
