//! uTP's frames: a varint, a protobuf header of that length, and a protobuf body.

use prost::Message as _;

const MAX_HEADER: u8 = 64;
const MAX_BODY: usize = 4 << 20;

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Frame {
    Connect(Connect),
    ConnAck(ConnAck),
    Publish(Publish),
    Relay(Relay),
    Subscribe(Subscribe),
    Unsubscribe(Subscribe),
    Ping,
    Disconnect,
    Acknowledge(Kind, MessageId),
    Flow(Step, MessageId),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, prost::Enumeration)]
pub(crate) enum Kind {
    Connect = 1,
    Publish = 2,
    Relay = 3,
    Subscribe = 4,
    Unsubscribe = 5,
    Ping = 6,
    Disconnect = 7,
}

/// The steps of a reliable delivery.
#[derive(Clone, Copy, Debug, PartialEq, Eq, prost::Enumeration)]
pub(crate) enum Step {
    Notify = 2,
    Receive = 3,
    Receipt = 4,
    Complete = 5,
}

const NO_FLOW: i32 = 0;
const ACKNOWLEDGE: i32 = 1;

/// A message id. The broker keeps only its low 16 bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct MessageId(pub(crate) i32);

impl MessageId {
    pub(super) const fn low_bits(self) -> u16 {
        let [.., high, low] = self.0.to_be_bytes();
        u16::from_be_bytes([high, low])
    }
}

#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct Connect {
    #[prost(int32, tag = "1")]
    pub(crate) version: i32,
    #[prost(bool)]
    pub(crate) insecure: bool,
    #[prost(bytes = "vec")]
    pub(crate) client_id: Vec<u8>,
    #[prost(int32)]
    pub(crate) keep_alive_seconds: i32,
    #[prost(bool)]
    pub(crate) clean_session: bool,
    #[prost(int32)]
    pub(crate) session_key: i32,
    #[prost(string)]
    pub(crate) username: String,
    #[prost(bytes = "vec")]
    pub(crate) password: Vec<u8>,
    #[prost(int32)]
    pub(crate) batch_milliseconds: i32,
    #[prost(int32)]
    pub(crate) batch_bytes: i32,
    #[prost(int32)]
    pub(crate) batch_count: i32,
}

#[derive(Clone, Copy, PartialEq, prost::Message)]
pub(crate) struct ConnAck {
    #[prost(int32, tag = "1")]
    pub(crate) code: i32,
    #[prost(int32)]
    pub(crate) epoch: i32,
    #[prost(int32)]
    pub(crate) connection: i32,
}

#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct Publish {
    #[prost(int32, tag = "1")]
    pub(crate) id: i32,
    #[prost(int32)]
    pub(crate) delivery: i32,
    #[prost(message, repeated)]
    pub(crate) messages: Vec<Message>,
}

#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct Message {
    #[prost(string, tag = "1")]
    pub(crate) topic: String,
    #[prost(bytes = "vec")]
    pub(crate) payload: Vec<u8>,
    #[prost(string)]
    pub(crate) ttl: String,
}

#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct Relay {
    #[prost(int32, tag = "1")]
    pub(crate) id: i32,
    #[prost(message, repeated)]
    pub(crate) replays: Vec<Replay>,
}

#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct Replay {
    #[prost(string, tag = "1")]
    pub(crate) topic: String,
    #[prost(string)]
    pub(crate) last: String,
}

#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct Subscribe {
    #[prost(int32, tag = "1")]
    pub(crate) id: i32,
    #[prost(message, repeated)]
    pub(crate) subscriptions: Vec<Subscription>,
}

#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct Subscription {
    #[prost(int32, tag = "1")]
    pub(crate) delivery: i32,
    #[prost(int32)]
    pub(crate) delay_milliseconds: i32,
    #[prost(string)]
    pub(crate) topic: String,
}

#[derive(prost::Message)]
struct Header {
    #[prost(int32, tag = "1")]
    kind: i32,
    #[prost(int32)]
    flow: i32,
    #[prost(int32)]
    length: i32,
}

#[derive(prost::Message)]
struct Control {
    #[prost(int32, tag = "1")]
    id: i32,
    #[prost(message)]
    conn_ack: Option<ConnAck>,
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub(crate) enum DecodeError {
    #[error("its header is over the limit of {MAX_HEADER} bytes; check the port")]
    LongHeader,
    #[error("its length of {0} is not 0 to {MAX_BODY}")]
    Length(i32),
    #[error("its type {0} with flow control {1} is unknown")]
    Unknown(i32, i32),
    #[error(transparent)]
    Protobuf(#[from] prost::DecodeError),
}

impl Frame {
    /// Takes a frame off the front of `input`, if a whole one is there.
    pub(crate) fn decode(input: &mut &[u8]) -> Result<Option<Self>, DecodeError> {
        let mut rest = *input;
        // Within the limit, the varint is one byte.
        let header = match rest.split_off_first() {
            Some(&length) if length > MAX_HEADER => return Err(DecodeError::LongHeader),
            length => length.and_then(|&length| rest.split_off(..usize::from(length))),
        };
        let Some(header) = header.map(Header::decode).transpose()? else { return Ok(None) };
        let length = usize::try_from(header.length).ok().filter(|&length| length <= MAX_BODY);
        let Some(body) = rest.split_off(..length.ok_or(DecodeError::Length(header.length))?) else {
            return Ok(None);
        };

        let unknown = |_| DecodeError::Unknown(header.kind, header.flow);
        let id = || Control::decode(body).map(|control| MessageId(control.id));
        let frame = match (Kind::try_from(header.kind).map_err(unknown)?, header.flow) {
            (Kind::Connect, NO_FLOW) => Self::Connect(Connect::decode(body)?),
            (Kind::Publish, NO_FLOW) => Self::Publish(Publish::decode(body)?),
            (Kind::Relay, NO_FLOW) => Self::Relay(Relay::decode(body)?),
            (Kind::Subscribe, NO_FLOW) => Self::Subscribe(Subscribe::decode(body)?),
            (Kind::Unsubscribe, NO_FLOW) => Self::Unsubscribe(Subscribe::decode(body)?),
            (Kind::Ping, NO_FLOW) => Self::Ping,
            (Kind::Disconnect, NO_FLOW) => Self::Disconnect,
            (Kind::Connect, ACKNOWLEDGE) => {
                Self::ConnAck(Control::decode(body)?.conn_ack.unwrap_or_default())
            }
            (kind, ACKNOWLEDGE) => Self::Acknowledge(kind, id()?),
            (_, step) => Self::Flow(Step::try_from(step).map_err(unknown)?, id()?),
        };
        *input = rest;
        Ok(Some(frame))
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        let control = |id: i32, conn_ack| Control { id, conn_ack }.encode_to_vec();
        let (kind, flow, body) = match self {
            Self::Connect(body) => (Kind::Connect, NO_FLOW, body.encode_to_vec()),
            Self::ConnAck(body) => (Kind::Connect, ACKNOWLEDGE, control(0, Some(*body))),
            Self::Publish(body) => (Kind::Publish, NO_FLOW, body.encode_to_vec()),
            Self::Relay(body) => (Kind::Relay, NO_FLOW, body.encode_to_vec()),
            Self::Subscribe(body) => (Kind::Subscribe, NO_FLOW, body.encode_to_vec()),
            Self::Unsubscribe(body) => (Kind::Unsubscribe, NO_FLOW, body.encode_to_vec()),
            Self::Ping => (Kind::Ping, NO_FLOW, Vec::new()),
            Self::Disconnect => (Kind::Disconnect, NO_FLOW, Vec::new()),
            Self::Acknowledge(kind, id) => (*kind, ACKNOWLEDGE, control(id.0, None)),
            Self::Flow(step, id) => (Kind::Publish, (*step).into(), control(id.0, None)),
        };
        let length = body.len().try_into().unwrap_or(i32::MAX);
        let mut frame = Header { kind: kind.into(), flow, length }.encode_length_delimited_to_vec();
        frame.extend(body);
        frame
    }
}
