//! Replays traffic recorded from other implementations.
//!
//! The recordings are not ours to ship, so these tests are ignored by default. They read tables
//! with the columns name, hex and meaning from the directory in `MARATHONTP_CAPTURES`.

use std::path::Path;
use std::time::Instant;

use super::internals::scenes::Answering;
use super::internals::streams;
use crate::input::{Secret, UlepDialect, UlepRevision};
use crate::link::iot::message::{BufferSize, DecodeError, Id, Message, Method};
use crate::link::ulep::frame::{Connect, Data, Frame, Mark, MessageId, Mode, ReturnCode, Sender};
use crate::link::utp::frame as utp;
use crate::wire::{Body, Code, Element, NoValue, Packet, Type, Value, XteaKey};

struct Capture {
    name: String,
    bytes: Vec<u8>,
    meaning: String,
}

/// Ways to split `bytes`: whole, in two at every position, and into single bytes.
fn cuts(bytes: &[u8]) -> impl Iterator<Item = Vec<&[u8]>> {
    let in_two = (0..=bytes.len()).map(|at| <[_; 2]>::from(bytes.split_at(at)).into());
    in_two.chain([bytes.chunks(1).collect()])
}

fn rows(file: &str) -> Vec<Capture> {
    let directory = std::env::var_os("MARATHONTP_CAPTURES").expect("MARATHONTP_CAPTURES is set");
    let table = std::fs::read_to_string(Path::new(&directory).join(file)).unwrap();
    let row = |line: &str| match line.split('\t').collect::<Vec<_>>()[..] {
        [name, hex, meaning, ..] => {
            Capture { name: name.into(), bytes: hex::decode(hex).unwrap(), meaning: meaning.into() }
        }
        _ => panic!("not a row: {line}"),
    };
    let rows: Vec<_> = table.lines().skip(1).map(row).collect();
    assert!(!rows.is_empty(), "{file} has no rows");
    rows
}

impl Capture {
    fn between(&self, start: &str, end: char) -> Option<&str> {
        Some(self.meaning.split_once(start)?.1.split_once(end)?.0)
    }
}

/// The packet's fields, written without the encoder.
fn fields(packet: &Packet<'_>) -> Vec<String> {
    let element = |element: &Element<'_>| match element {
        Element::Index(index) => index.0.to_string(),
        other => panic!("{other:?}"),
    };
    let (shape, items): (_, Vec<String>) = match &packet.body {
        Body::ReadRequest(elements) => ("R1", elements.iter().map(element).collect()),
        Body::WriteRequest(items) => {
            let text = |text| String::from_utf8_lossy(text).into_owned();
            (
                "R2",
                items.iter().flat_map(|item| [element(&item.element), text(item.text)]).collect(),
            )
        }
        Body::DiscoverRequest => ("R3", vec!["2".into(), "3".into()]),
        Body::WriteAnswer(codes) => ("A2", codes.iter().map(|code| code.0.to_string()).collect()),
        Body::ReadAnswer(readings) | Body::DiscoverAnswer(readings) => {
            let items = readings.iter().flat_map(|reading| match reading {
                Ok(value) => ["0".into(), value.ty().tag().into(), value.to_string()],
                Err(NoValue::Code(Code(code))) => [code.to_string(), "Nil".into(), "0".into()],
                Err(other) => panic!("{other}"),
            });
            (if matches!(packet.body, Body::ReadAnswer(_)) { "A1" } else { "A3" }, items.collect())
        }
    };
    let (version, number) = (packet.header.version.to_string(), packet.header.number.0.to_string());
    [version, shape[..1].into(), number, shape[1..].into()].into_iter().chain(items).collect()
}

/// The fields that a recording says it has, with each float parsed by `std` and put in our format.
fn stated_fields(text: &str) -> Vec<String> {
    let fields: Vec<_> = text.split(':').collect();
    let respell =
        |(at, field): (usize, &&str)| match Type::from_tag(fields[at.max(1) - 1].as_bytes()) {
            Some(Type::Single) => Value::Single(field.parse().unwrap()).to_string(),
            Some(Type::Double) => Value::Double(field.parse().unwrap()).to_string(),
            _ => field.to_string(),
        };
    fields.iter().enumerate().map(respell).collect()
}

#[test]
#[ignore = "needs the recordings"]
fn every_datagram_of_the_vendors_library() {
    for row in rows("marathontp-1.1.tsv") {
        let key = row.between("password=\"", '"').and_then(|key| XteaKey::new(key.as_bytes()).ok());
        let parse = |bytes, check: &dyn Fn(Packet<'_>)| match &key {
            Some(key) => Packet::parse_enciphered(bytes, key, &mut Vec::new()).map(check),
            None => Packet::parse(bytes).map(check),
        };
        if row.name.starts_with("bug_") {
            let _ = parse(&row.bytes, &|_| {});
            Answering::default().answer(Instant::now(), &row.bytes);
            continue;
        }
        let text = row.between("text={", '}').unwrap();
        let encoded = std::cell::RefCell::new(Vec::new());
        let check =
            |packet: Packet<'_>| assert_eq!(fields(&packet), stated_fields(text), "{}", row.name);
        let check_and_encode = |packet: Packet<'_>| {
            match &key {
                Some(key) => packet.format_enciphered(key, &mut encoded.borrow_mut()).unwrap(),
                None => packet.format(&mut encoded.borrow_mut()).unwrap(),
            }
            check(packet);
        };
        parse(&row.bytes, &check_and_encode).unwrap();
        let encoded = encoded.take();
        parse(&encoded, &check).unwrap();
        if stated_fields(text).join(":") == text {
            assert_eq!(encoded, row.bytes, "{}", row.name);
        }
    }
}

fn stated_ulep(name: &str, revision: UlepRevision) -> Option<Frame> {
    let (mark, is_new) = (Mark { topic: 1, id: MessageId(0) }, revision == UlepRevision::New);
    Some(match name {
        "connect" => Frame::Connect(Connect {
            mode: Mode::Duplex,
            level: if is_new { 28 } else { 60 },
            id: 1,
            key: Secret::new(b"0123456789abcdef"),
        }),
        "connack_ok" => Frame::ConnAck(ReturnCode::ACCEPTED),
        "transmit_up" | "transmit_down" => Frame::Transmit(mark, Data::new(b"test".into())?),
        "transack_up" | "transack_down" => Frame::TransAck(mark),
        "disconnect" => Frame::Disconnect,
        "ping" | "pong" if !is_new => return None,
        "ping" => Frame::Ping(MessageId(0)),
        "pong" => Frame::Pong(MessageId(0)),
        _ => panic!("nothing is expected of the row {name}"),
    })
}

#[test]
#[ignore = "needs the recordings"]
fn every_ulep_frame_whole_and_in_pieces() {
    for row in rows("ulep.tsv") {
        let sender =
            if row.meaning.starts_with("device") { Sender::Device } else { Sender::Server };
        for revision in [UlepRevision::New, UlepRevision::Old] {
            let Some(frame) = stated_ulep(&row.name, revision) else { continue };
            let dialect = UlepDialect { revision, ..UlepDialect::default() };
            for pieces in cuts(&row.bytes) {
                assert_eq!(streams::ulep(&pieces, sender, dialect), (vec![frame.clone()], Ok(0)));
            }
            assert_eq!(frame.encode(dialect), row.bytes, "{}", row.name);
        }
    }
}

/// An id of 0 and an empty path stand for none.
fn iot_message(
    method: Method,
    id: u16,
    path: &str,
    headers: &[(&str, &str)],
    body: Option<&[u8]>,
) -> Message {
    Message {
        method,
        id: (id != 0).then_some(Id(id)),
        path: (!path.is_empty()).then(|| path.into()),
        headers: headers.iter().map(|&(key, value)| (key.into(), value.into())).collect(),
        body: body.map(Vec::from),
    }
}

fn ramp(length: usize) -> Vec<u8> {
    (0..251).cycle().take(length).collect()
}

fn stated_iot(name: &str) -> (u16, Message) {
    use Method::*;
    let stream = |length| iot_message(Streaming, 278, "/s", &[], Some(&ramp(length)));
    let size = |method, size: u32| iot_message(method, 0, "", &[], Some(&size.to_be_bytes()));
    let in_one_part = match name {
        "signal_min" => Message::new(Signal),
        "signal_path" => iot_message(Signal, 0, "/t", &[], None),
        "signal_path_body" => iot_message(Signal, 0, "/t", &[], Some(b"21.5")),
        "signal_empty_body" => iot_message(Signal, 0, "", &[], Some(b"")),
        "request_min" => iot_message(Request, 276, "", &[], None),
        "request_full" => {
            let headers = [("foo", "bar"), ("lorem", "ipsum")];
            iot_message(Request, 276, "/foo/bar", &headers, Some(b"the message"))
        }
        "response_body" => iot_message(Response, 276, "", &[], Some(b"ok")),
        "streaming_small" => stream(4),
        "alive_request" => Message::new(AliveRequest),
        "alive_response" => Message::new(AliveResponse),
        "buffer_size_request" => size(BufferSizeRequest, 2048),
        "buffer_size_response" => size(BufferSizeResponse, 32),
        "request_multipart_b1024" => {
            return (1024, iot_message(Request, 277, "/m", &[("k", "v")], Some(&ramp(1060))));
        }
        "streaming_multipart_b32" => return (32, stream(50)),
        "signal_multipart_b32" => return (32, iot_message(Signal, 0, "", &[], Some(&ramp(40)))),
        // That library ignores its own resize, which is why the master stays at 1024.
        "fault_ts_ignores_own_resize" => return (1024, stream(1500)),
        "streaming_after_resize_b2048" => return (2048, stream(1500)),
        _ => panic!("nothing is expected of the row {name}"),
    };
    (1024, in_one_part)
}

/// Checks a capture of a single field, by putting it into a message.
fn check_iot_field(row: &Capture) {
    let decode = |start: &[u8], body: usize| {
        let bytes = [start, &row.bytes, &ramp(body)].concat();
        let decoded = streams::iot(&[&bytes], BufferSize(4096));
        assert!(cuts(&bytes).all(|pieces| streams::iot(&pieces, BufferSize(4096)) == decoded));
        decoded
    };
    let body_length = |start, length| decode(start, length).0[0].body.as_ref().map(Vec::len);
    match &*row.name {
        "field_id" => assert_eq!(decode(&[0x06, 0x08], 0).0[0].id, Some(Id(276))),
        "field_length_u8" => assert_eq!(body_length(&[0x04, 0x05], 17), Some(17)),
        "field_length_u16" => assert_eq!(body_length(&[0x04, 0x09], 2321), Some(2321)),
        "field_length_u32" => {
            assert_eq!(decode(&[0x04, 0x11], 0).1, Err(DecodeError::LongBody(67857)))
        }
        name => panic!("nothing is expected of the row {name}"),
    }
}

#[test]
#[ignore = "needs the recordings"]
fn every_iot_message_whole_and_in_pieces() {
    for row in rows("iot-protocol.tsv") {
        if row.name.starts_with("field_") {
            check_iot_field(&row);
        } else if row.name == "fault_cpp_signal_overflow" {
            for pieces in cuts(&row.bytes) {
                let (_, left) = streams::iot(&pieces, BufferSize::INITIAL);
                assert_eq!(left, Err(DecodeError::Version(11)));
            }
        } else {
            let (size, message) = stated_iot(&row.name);
            for pieces in cuts(&row.bytes) {
                assert_eq!(streams::iot(&pieces, BufferSize(size)), (vec![message.clone()], Ok(0)));
            }
            let encoded = message.encode(BufferSize(size)).unwrap().concat();
            assert_eq!(encoded, row.bytes, "{}", row.name);
        }
    }
}

/// Summarises a frame in one line. Broker-generated data, such as an id, is shown only by length.
fn utp_summary(frame: &utp::Frame) -> String {
    let message = |utp::Message { topic, payload, ttl }: &utp::Message| match payload.len() {
        ..20 => {
            format!(" {topic}={} {ttl}", String::from_utf8_lossy(payload)).trim_end().to_owned()
        }
        length => format!(" {topic}=<{length}>"),
    };
    let subscribe = |verb, utp::Subscribe { id, subscriptions: all }: &utp::Subscribe| {
        format!("{verb} {id} mode {} {} of {}", all[0].delivery, all[0].topic, all.len())
    };
    match frame {
        utp::Frame::Connect(c) => format!(
            "Connect insecure {} clean {} id <{}> alive {} batch {}/{}/{} key {} login {}:{}",
            c.insecure,
            c.clean_session,
            c.client_id.len(),
            c.keep_alive_seconds,
            c.batch_milliseconds,
            c.batch_bytes,
            c.batch_count,
            c.session_key,
            c.username,
            String::from_utf8_lossy(&c.password),
        ),
        utp::Frame::ConnAck(ack) => {
            format!("ConnAck {} {} {}", ack.code, ack.epoch, ack.connection)
        }
        utp::Frame::Publish(publish) => {
            let messages: String = publish.messages.iter().map(message).collect();
            format!("Publish {} mode {}{messages}", publish.id, publish.delivery)
        }
        utp::Frame::Relay(relay) => {
            format!("Relay {} {} {}", relay.id, relay.replays[0].topic, relay.replays[0].last)
        }
        utp::Frame::Subscribe(body) => subscribe("Subscribe", body),
        utp::Frame::Unsubscribe(body) => subscribe("Unsubscribe", body),
        utp::Frame::Acknowledge(kind, id) => format!("Ack {kind:?} {}", id.0),
        utp::Frame::Flow(step, id) => format!("{step:?} {}", id.0),
        utp::Frame::Ping | utp::Frame::Disconnect => format!("{frame:?}"),
    }
}

fn stated_utp(name: &str) -> &'static str {
    match name {
        "connect_defaults" => {
            "Connect insecure true clean true id <52> alive 30 batch 100/3670016/1000 key 0 login :"
        }
        "connect_login" => {
            "Connect insecure true clean true id <52> alive 30 batch 100/3670016/1000 key 7 login dev1:pw"
        }
        "connect_no_id" => {
            "Connect insecure true clean false id <0> alive 30 batch 100/3670016/1000 key 0 login :"
        }
        "connack_ok" => "ConnAck 0 -241977387 848045507",
        "connack_rejected" => "ConnAck 2 -241977403 848045510",
        "assigned_client_id" => "Publish 1 mode 0 unitdb/clientid/=<52>",
        "pingreq" => "Ping",
        "ping_ack" => "Ack Ping 0",
        "subscribe_express" => "Subscribe 1 mode 0 fleet.dev1.temp of 1",
        "subscribe_ack" => "Ack Subscribe 1",
        "publish_express" => "Publish 1 mode 0 fleet.dev1.temp=21.5 1h",
        "publish_ack" | "deliver_express_ack" => "Ack Publish 1",
        "deliver_express" => "Publish 1 mode 0 fleet.dev1.temp=21.5",
        "subscribe_reliable" => "Subscribe 2 mode 1 fleet.dev1.cmd of 1",
        "publish_reliable" | "deliver_reliable" => "Publish 2 mode 1 fleet.dev1.cmd=reboot",
        "publish_reliable_ack" => "Ack Publish 2",
        "notify" => "Notify 2",
        "receive" => "Receive 2",
        "receipt" => "Receipt 2",
        "complete" => "Complete 2",
        "publish_batch" => "Publish 3 mode 2 fleet.x=aa fleet.y=bb",
        "publish_long" => "Publish 4 mode 0 fleet.big=<200>",
        "relay" => "Relay 5 fleet.dev1.temp 1h",
        "relay_ack" => "Ack Relay 5",
        "relay_result" => "Publish 2 mode 0 fleet.dev1.temp=21.5",
        "subscribe_star" => "Subscribe 4 mode 0 teams.*.u of 1",
        "fault_subscribe_dots_stripped" => "Subscribe 3 mode 0 teams of 1",
        "fault_publish_key_stripped" => "Publish 5 mode 0 teams.a=vv 1m",
        "unsubscribe" => "Unsubscribe 6 mode 0 fleet.dev1.temp of 1",
        "unsubscribe_ack" => "Ack Unsubscribe 6",
        "disconnect" => "Disconnect",
        "error_no_key" => "Publish 1 mode 0 unitdb/error/=<104>",
        "error_wrong_key" => "Publish 5 mode 0 unitdb/error/=<142>",
        "keygen_answer" => "Publish 3 mode 0 unitdb/keygen=<154>",
        "clientid_answer" => "Publish 6 mode 0 unitdb/clientid=<75>",
        "fault_ack_id_truncated" => "Ack Publish 4464",
        "deliver_reliable_without_notify" => "Publish 10 mode 1 q=ee",
        _ => panic!("nothing is expected of the row {name}"),
    }
}

#[test]
#[ignore = "needs the recordings"]
fn every_utp_frame_whole_and_in_pieces() {
    for row in rows("utp.tsv") {
        for pieces in cuts(&row.bytes) {
            let (frames, left) = streams::utp(&pieces);
            let summaries: Vec<_> = frames.iter().map(utp_summary).collect();
            let stated = vec![stated_utp(&row.name).to_owned()];
            assert_eq!((summaries, left), (stated, Ok(0)), "{}", row.name);
            assert_eq!(frames[0].encode(), row.bytes, "{}", row.name);
        }
    }
}
