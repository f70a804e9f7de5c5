//! A device's own labels.

/// Devices with the same labels share one of these.
#[derive(Debug, PartialEq, Eq, Hash)]
pub(crate) struct Labels {
    pairs: Box<[(Box<str>, Box<str>)]>,
    /// As they follow `device` in a series: `,site="north"`.
    rendered: Box<[u8]>,
}

impl Labels {
    pub(crate) fn new(pairs: Box<[(Box<str>, Box<str>)]>) -> Self {
        let mut rendered = Vec::new();
        for (name, value) in &pairs {
            rendered.push(b',');
            write_label(name, value, &mut rendered);
        }
        Self { pairs, rendered: rendered.into() }
    }

    pub(crate) fn pairs(&self) -> impl Iterator<Item = (&str, &str)> {
        self.pairs.iter().map(|(name, value)| (&**name, &**value))
    }

    pub(crate) fn rendered(&self) -> &[u8] {
        &self.rendered
    }
}

/// Appends `name="value"` as Prometheus reads it.
pub(crate) fn write_label(name: &str, value: &str, out: &mut Vec<u8>) {
    out.extend_from_slice(name.as_bytes());
    out.extend_from_slice(b"=\"");
    let mut rest = value.as_bytes();
    while let Some(at) = rest.iter().position(|byte| matches!(byte, b'\\' | b'"' | b'\n')) {
        out.extend_from_slice(&rest[..at]);
        out.extend_from_slice(&[b'\\', if rest[at] == b'\n' { b'n' } else { rest[at] }]);
        rest = &rest[at + 1..];
    }
    out.extend_from_slice(rest);
    out.push(b'"');
}
