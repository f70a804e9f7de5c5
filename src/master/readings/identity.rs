//! Where a device is, and what it says it is.

use std::sync::Arc;

/// The three parts share one allocation. One that is not known is empty.
#[derive(Clone, Debug, Default)]
pub(crate) struct Identity {
    text: Arc<str>,
    /// Where the address and the serial end.
    ends: [u32; 2],
}

#[derive(Clone, Copy)]
pub(crate) enum IdentityPart {
    Address,
    Serial,
    Identifier,
}

impl Identity {
    pub(crate) fn address(&self) -> &str {
        self.parts()[IdentityPart::Address as usize]
    }

    pub(crate) fn serial(&self) -> &str {
        self.parts()[IdentityPart::Serial as usize]
    }

    pub(crate) fn identifier(&self) -> &str {
        self.parts()[IdentityPart::Identifier as usize]
    }

    pub(crate) fn parts(&self) -> [&str; 3] {
        let [first, second] = self.ends.map(|end| end as usize);
        [&self.text[..first], &self.text[first..second], &self.text[second..]]
    }

    pub(crate) fn set(&mut self, part: IdentityPart, text: &str) {
        let mut parts = self.parts();
        if std::mem::replace(&mut parts[part as usize], text) == text {
            return;
        }
        let ends = [parts[0].len(), parts[0].len() + parts[1].len()];
        if let [Ok(first), Ok(second)] = ends.map(u32::try_from) {
            *self = Self { text: parts.concat().into(), ends: [first, second] };
        }
    }
}
