//! ULEP's frames: bytes in, bytes out.

use crate::input::{Secret, UlepDialect, UlepRevision};

pub(super) const PROTOCOL: &str = "ULEP";
pub(super) const LABEL: &str = "ulep";

const TRANSMIT: u8 = 0x40;
const TRANSACK: u8 = 0x80;
const DISCONNECT: u8 = 0xC0;
const DUPLEX: u8 = 0x20;
/// The bits of the first byte that are not its type.
const DETAIL: u8 = 0x3F;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Frame {
    Connect(Connect),
    ConnAck(ReturnCode),
    Transmit(Mark, Data),
    TransAck(Mark),
    Ping(MessageId),
    Pong(MessageId),
    Disconnect,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Connect {
    pub(crate) mode: Mode,
    /// The keep-alive level, up to [`highest_level`].
    pub(crate) level: u8,
    pub(crate) id: u64,
    pub(crate) key: Secret,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mode {
    Duplex,
    /// The server sends nothing at all.
    OneWay,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct ReturnCode(pub(crate) u8);

impl ReturnCode {
    pub(crate) const ACCEPTED: Self = Self(0);
    pub(crate) const WRONG_KEY: Self = Self(1);
    pub(crate) const ID_NOT_ALLOWED: Self = Self(2);
    pub(crate) const FAILURE: Self = Self(3);
}

/// The topic and message id of a TRANSMIT, which its TRANSACK echoes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Mark {
    pub(crate) topic: u8,
    pub(crate) id: MessageId,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct MessageId(pub(crate) u8);

impl MessageId {
    pub(super) fn take_next(&mut self) -> Self {
        std::mem::replace(self, Self(self.0.wrapping_add(1)))
    }
}

/// Up to 255 bytes.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Data(Vec<u8>);

impl Data {
    pub(crate) fn new(bytes: Vec<u8>) -> Option<Self> {
        u8::try_from(bytes.len()).is_ok().then_some(Self(bytes))
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        &self.0
    }
}

/// CONNECT and CONNACK have the same type, so a decoder must know who is talking.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Sender {
    Device,
    Server,
}

pub(crate) const fn highest_level(revision: UlepRevision) -> u8 {
    match revision {
        UlepRevision::New => DUPLEX - 1,
        UlepRevision::Old => DETAIL,
    }
}

impl Frame {
    /// Takes a frame off the front of `input`, if a whole one is there. No input is invalid.
    pub(crate) fn decode(input: &mut &[u8], sender: Sender, dialect: UlepDialect) -> Option<Self> {
        let mut rest = *input;
        let first = *rest.split_off_first()?;
        let (kind, detail) = (first & !DETAIL, first & DETAIL);
        let is_new = dialect.revision == UlepRevision::New;
        let is_ping = is_new && detail == 0;
        let frame = match kind {
            TRANSMIT if is_ping && !dialect.long_ping => Self::Ping(MessageId::default()),
            TRANSACK if is_ping && !dialect.long_ping => Self::Pong(MessageId::default()),
            TRANSMIT => {
                let id = MessageId(*rest.split_off_first()?);
                let length = usize::from(*rest.split_off_first()?);
                let data = Data(rest.split_off(..length)?.to_vec());
                if is_ping {
                    Self::Ping(id)
                } else {
                    Self::Transmit(Mark { topic: detail, id }, data)
                }
            }
            TRANSACK => match MessageId(*rest.split_off_first()?) {
                id if is_ping => Self::Pong(id),
                id => Self::TransAck(Mark { topic: detail, id }),
            },
            DISCONNECT => Self::Disconnect,
            _ if sender == Sender::Server => Self::ConnAck(ReturnCode(detail)),
            _ => {
                let id = rest.split_off(..dialect.id_bytes)?;
                Self::Connect(Connect {
                    mode: if is_new && first & DUPLEX == 0 { Mode::OneWay } else { Mode::Duplex },
                    level: first & highest_level(dialect.revision),
                    id: id.iter().fold(0, |id, &byte| id << 8 | u64::from(byte)),
                    key: Secret::new(rest.split_off(..dialect.key_bytes)?),
                })
            }
        };
        *input = rest;
        Some(frame)
    }

    pub(crate) fn encode(&self, dialect: UlepDialect) -> Vec<u8> {
        match self {
            Self::Connect(Connect { mode, level, id, key }) => {
                let is_marked = *mode == Mode::Duplex && dialect.revision == UlepRevision::New;
                let first = level | if is_marked { DUPLEX } else { 0 };
                let id = &id.to_be_bytes()[size_of::<u64>() - dialect.id_bytes..];
                [&[first], id, key.reveal()].concat()
            }
            Self::ConnAck(code) => vec![code.0],
            Self::Transmit(Mark { topic, id }, Data(data)) => {
                let length = u8::try_from(data.len()).unwrap_or(u8::MAX);
                [&[TRANSMIT | topic, id.0, length], &data[..]].concat()
            }
            Self::TransAck(Mark { topic, id }) => vec![TRANSACK | topic, id.0],
            Self::Ping(id) if dialect.long_ping => vec![TRANSMIT, id.0, 0],
            Self::Pong(id) if dialect.long_ping => vec![TRANSACK, id.0],
            Self::Ping(_) => vec![TRANSMIT],
            Self::Pong(_) => vec![TRANSACK],
            Self::Disconnect => vec![DISCONNECT],
        }
    }
}
