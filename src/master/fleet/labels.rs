//! A device's own labels.

use super::file::LabelTable;
use crate::list::{ExchangeList, series};
use crate::wire::Type;

/// The master's series have these.
const TAKEN: [&str; 6] = ["device", "address", "serial", "identifier", "entry", "reason"];
const MAX_LABELS: usize = 64;
const MAX_TEXT: usize = 1024;

/// Devices with the same labels share one of these.
#[derive(Debug, PartialEq, Eq, Hash)]
pub(crate) struct Labels {
    pairs: Box<[(Box<str>, Box<str>)]>,
    /// As they follow `device` in a series: `,site="north"`.
    rendered: Box<[u8]>,
}

impl Labels {
    /// To Prometheus an empty value is no label, so it takes a default away.
    pub(super) fn new(table: LabelTable) -> Result<Self, String> {
        let (mut pairs, mut rendered) = (Vec::with_capacity(table.len()), Vec::new());
        for (name, value) in table.into_iter().filter(|(_, value)| !value.is_empty()) {
            check_name(&name)?;
            if value.len() > MAX_TEXT {
                return Err(format!("the value of `{name}` is longer than {MAX_TEXT} bytes"));
            }
            rendered.push(b',');
            write_label(&name, &value, &mut rendered);
            pairs.push((name.into(), value.into()));
        }
        if pairs.len() > MAX_LABELS {
            return Err(format!("the device has more than {MAX_LABELS} labels"));
        }
        Ok(Self { pairs: pairs.into(), rendered: rendered.into() })
    }

    pub(crate) fn pairs(&self) -> impl Iterator<Item = (&str, &str)> {
        self.pairs.iter().map(|(name, value)| (&**name, &**value))
    }

    pub(crate) fn rendered(&self) -> &[u8] {
        &self.rendered
    }

    /// `value` and `state` are free, unless the device's series have them.
    pub(super) fn check_against(&self, list: &ExchangeList) -> Result<(), String> {
        self.pairs().try_for_each(|(name, _)| {
            let mut entries = list.entries().iter();
            let user = match name {
                "value" => entries.find(|entry| entry.ty() == Type::String),
                "state" => entries.find(|entry| !entry.states.is_empty()),
                _ => None,
            };
            user.map_or(Ok(()), |entry| {
                Err(format!("the series of `{}` has a label `{name}` itself; rename yours, as in `device_{name}`", entry.name()))
            })
        })
    }
}

pub(super) fn check_name(name: &str) -> Result<(), String> {
    if !series::is_identifier(name) || name.len() > MAX_TEXT {
        return Err(format!(
            "`{name:.80}` cannot be a label; start with a letter, and use only a-z, 0-9 and _"
        ));
    }
    if TAKEN.contains(&name) {
        return Err(format!(
            "the master has a label `{name}` itself; rename yours, as in `asset_{name}`"
        ));
    }
    Ok(())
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
