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

    pub(crate) fn pairs(&self) -> impl Iterator<Item = (&str, &str)> + Clone {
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
    write_label_value(value, out);
    out.push(b'"');
}

/// Without its quotes.
pub(crate) fn write_label_value(value: &str, out: &mut Vec<u8>) {
    if value.bytes().all(|byte| matches!(byte, b' '..=b'~') && !matches!(byte, b'\\' | b'"')) {
        out.extend_from_slice(value.as_bytes());
    } else {
        write_escaped(value, out);
    }
}

fn write_escaped(value: &str, out: &mut Vec<u8>) {
    for character in value.chars().map(replace_control) {
        match character {
            '\\' => out.extend_from_slice(br"\\"),
            '"' => out.extend_from_slice(br#"\""#),
            '\n' => out.extend_from_slice(br"\n"),
            _ => out.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes()),
        }
    }
}

/// Prometheus's format has no escape for these. Raw, they would drive the terminal that shows them.
pub(crate) fn replace_control(character: char) -> char {
    match character {
        '\n' | '\t' => character,
        _ if character.is_control() => char::REPLACEMENT_CHARACTER,
        _ => character,
    }
}
