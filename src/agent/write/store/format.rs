//! The state file's text.
//!
//! ```text
//! marathontp-state 2
//! {"name":"setpoint","type":"Si","unit":"celsius","value":"21.5"}
//! crc32 60f8d6c0
//! ```
//!
//! The CRC covers all before its line.

use std::collections::BTreeMap;

use crc::{CRC_32_ISO_HDLC, Crc};

use super::record::{Key, Record};

const MAGIC: &str = "marathontp-state ";
const VERSION: u32 = 2;
static CRC: Crc<u32> = Crc::<u32>::new(&CRC_32_ISO_HDLC);

/// A key has several records only if they come from version 1.
pub(super) type Records = BTreeMap<Key, Vec<Record>>;

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Unreadable {
    Damaged,
    /// A sound file from a later release.
    Version(u32),
}

pub(super) fn write(records: &Records) -> serde_json::Result<String> {
    let mut text = format!("{MAGIC}{VERSION}\n");
    for record in records.values().flatten() {
        text += &(serde_json::to_string(record)? + "\n");
    }
    let trailer = trailer(&text);
    Ok(text + &trailer)
}

fn trailer(content: &str) -> String {
    format!("crc32 {:08x}\n", CRC.checksum(content.as_bytes()))
}

pub(super) fn read(bytes: &[u8]) -> Result<Records, Unreadable> {
    let (version, body) = open(bytes).ok_or(Unreadable::Damaged)?;
    let listed: Option<Vec<Record>> = match version {
        1 => body.split_terminator("}\n").map(record_of_version_1).collect(),
        VERSION => body.lines().map(|line| serde_json::from_str(line).ok()).collect(),
        later => return Err(Unreadable::Version(later)),
    };
    let mut records = Records::new();
    for record in listed.ok_or(Unreadable::Damaged)? {
        records.entry(record.key.clone()).or_default().push(record);
    }
    Ok(records)
}

/// The first and the last line keep their form in every version, so that a later version can be
/// told from damage.
fn open(bytes: &[u8]) -> Option<(u32, &str)> {
    let text = str::from_utf8(bytes).ok()?;
    let (content, last_line) = text.split_at(text.rfind("crc32 ")?);
    let (version, body) = content.strip_prefix(MAGIC)?.split_once('\n')?;
    (last_line == trailer(content)).then_some((version.parse().ok()?, body))
}

/// As in `{101:limit&label.zone=north&scaled:Si:21.5`. No value holds a brace or a colon.
fn record_of_version_1(text: &str) -> Option<Record> {
    let mut fields = text.strip_prefix('{')?.splitn(4, ':');
    let (index, name) = (fields.next()?.parse().ok()?, fields.next()?);
    let (tag, value) = (fields.next()?.to_owned(), fields.next()?.to_owned());
    let (name, scaled) = name.strip_suffix("&scaled").map_or((name, false), |name| (name, true));
    let (name, labels) = name.split_once('&').unwrap_or((name, ""));
    let labels = form_urlencoded::parse(labels.as_bytes())
        .map(|(label, value)| Some((label.strip_prefix("label.")?.to_owned(), value.into_owned())));
    let key = Key { name: name.to_owned(), labels: labels.collect::<Option<_>>()? };
    Some(Record { key, index: Some(index), tag, unit: None, state: None, scaled, value })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Every later release must read these files.
    const VERSION_1: &str = "marathontp-state 1\n{101:setpoint:Si:21.5}\n{102:note:St:two\nlines crc32 é}\ncrc32 01071bb5\n";
    const VERSION_2: &str = r#"marathontp-state 2
{"name":"limit","labels":{"zone":"north"},"type":"Si","unit":"celsius","scaled":true,"value":"68.5"}
{"name":"mode","type":"By","state":"running","value":"1"}
{"name":"speed","index":103,"type":"By","value":"40"}
{"name":"speed","index":104,"type":"By","value":"12"}
crc32 5bd53766
"#;

    #[test]
    fn version_1_is_read_whole_and_written_as_version_2() {
        let records = read(VERSION_1.as_bytes()).unwrap();
        let written = write(&records).unwrap();
        assert_eq!(
            written.lines().take(3).collect::<Vec<_>>(),
            [
                "marathontp-state 2",
                r#"{"name":"note","index":102,"type":"St","value":"two\nlines crc32 é"}"#,
                r#"{"name":"setpoint","index":101,"type":"Si","value":"21.5"}"#
            ]
        );
        assert_eq!(read(written.as_bytes()), Ok(records));
    }

    #[test]
    fn version_2_is_read_whole_and_written_the_same() {
        assert_eq!(write(&read(VERSION_2.as_bytes()).unwrap()).unwrap(), VERSION_2);
    }

    #[test]
    fn any_cut_or_flipped_bit_is_damage() {
        for sound in [VERSION_1, VERSION_2].map(str::as_bytes) {
            for at in 0..sound.len() {
                let mut flipped = sound.to_vec();
                flipped[at] ^= 2;
                assert_eq!(read(&flipped), Err(Unreadable::Damaged));
                assert_eq!(read(&sound[..at]), Err(Unreadable::Damaged));
            }
        }
    }

    #[test]
    fn a_later_version_is_not_damage() {
        let content = "marathontp-state 3\nanything\n";
        assert_eq!(
            read((content.to_owned() + &trailer(content)).as_bytes()),
            Err(Unreadable::Version(3))
        );
    }
}
