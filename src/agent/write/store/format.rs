//! The state file's text.
//!
//! ```text
//! marathontp-state 1
//! {101:setpoint:Si:21.5}
//! crc32 b79de230
//! ```
//!
//! No value holds a brace or a colon, so nothing needs escaping. The CRC covers all before its line.

use std::collections::BTreeMap;

use crc::{CRC_32_ISO_HDLC, Crc};

use crate::wire::{Index, Type};

const MAGIC: &str = "marathontp-state ";
const VERSION: u32 = 1;
static CRC: Crc<u32> = Crc::<u32>::new(&CRC_32_ISO_HDLC);

pub(super) type Records = BTreeMap<Index, Record>;

/// A value, with enough about its entry to tell whether it still means the same.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(in crate::agent) struct Record {
    pub(super) name: String,
    pub(super) ty: Type,
    pub(super) text: String,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Unreadable {
    Damaged,
    /// A sound file from a later release.
    Version(u32),
}

pub(super) fn write(records: &Records) -> String {
    let mut text = format!("{MAGIC}{VERSION}\n");
    for (index, Record { name, ty, text: value }) in records {
        text += &format!("{{{index}:{name}:{}:{value}}}\n", ty.tag());
    }
    let trailer = trailer(&text);
    text + &trailer
}

fn trailer(content: &str) -> String {
    format!("crc32 {:08x}\n", CRC.checksum(content.as_bytes()))
}

pub(super) fn read(bytes: &[u8]) -> Result<Records, Unreadable> {
    let (version, body) = open(bytes).ok_or(Unreadable::Damaged)?;
    if version != VERSION {
        return Err(Unreadable::Version(version));
    }
    body.split_terminator("}\n").map(record).collect::<Option<_>>().ok_or(Unreadable::Damaged)
}

/// The first and the last line keep their form in every version, so that a later version can be
/// told from damage.
fn open(bytes: &[u8]) -> Option<(u32, &str)> {
    let text = str::from_utf8(bytes).ok()?;
    let (content, last_line) = text.split_at(text.rfind("crc32 ")?);
    let (version, body) = content.strip_prefix(MAGIC)?.split_once('\n')?;
    (last_line == trailer(content)).then_some((version.parse().ok()?, body))
}

fn record(text: &str) -> Option<(Index, Record)> {
    let mut fields = text.strip_prefix('{')?.splitn(4, ':');
    let (index, name) = (Index(fields.next()?.parse().ok()?), fields.next()?.to_owned());
    let (ty, text) = (Type::from_tag(fields.next()?.as_bytes())?, fields.next()?.to_owned());
    Some((index, Record { name, ty, text }))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Every later release must read this file.
    const VERSION_1: &str = "marathontp-state 1\n{101:setpoint:Si:21.5}\n{102:note:St:two\nlines crc32 é}\ncrc32 01071bb5\n";

    #[test]
    fn version_1_is_read_whole_and_written_the_same() {
        let records = read(VERSION_1.as_bytes()).unwrap();
        let found: Vec<_> =
            records.iter().map(|(index, r)| (index.0, &*r.name, r.ty, &*r.text)).collect();
        assert_eq!(
            found,
            [
                (101, "setpoint", Type::Single, "21.5"),
                (102, "note", Type::String, "two\nlines crc32 é")
            ]
        );
        assert_eq!(write(&records), VERSION_1);
    }

    #[test]
    fn any_cut_or_flipped_bit_is_damage() {
        let sound = VERSION_1.as_bytes();
        for at in 0..sound.len() {
            let mut flipped = sound.to_vec();
            flipped[at] ^= 2;
            assert_eq!(read(&flipped), Err(Unreadable::Damaged));
            assert_eq!(read(&sound[..at]), Err(Unreadable::Damaged));
        }
    }

    #[test]
    fn a_later_version_is_not_damage() {
        let content = "marathontp-state 2\nanything\n";
        assert_eq!(
            read((content.to_owned() + &trailer(content)).as_bytes()),
            Err(Unreadable::Version(2))
        );
    }
}
