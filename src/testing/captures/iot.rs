use super::{Row, rows};
use crate::link::iot::decoder::DecodeError;
use crate::link::iot::message::{BufferSize, Id, Message, Method};
use crate::testing::internals::streams;

/// An id of 0 and an empty path stand for none.
fn message(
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

fn stated(name: &str) -> (u16, Message) {
    use Method::*;
    let stream = |length| message(Streaming, 278, "/s", &[], Some(&ramp(length)));
    let size = |method, size: u32| message(method, 0, "", &[], Some(&size.to_be_bytes()));
    let in_one_part = match name {
        "signal_min" => Message::new(Signal),
        "signal_path" => message(Signal, 0, "/t", &[], None),
        "signal_path_body" => message(Signal, 0, "/t", &[], Some(b"21.5")),
        "signal_empty_body" => message(Signal, 0, "", &[], Some(b"")),
        "request_min" => message(Request, 276, "", &[], None),
        "request_full" => message(
            Request,
            276,
            "/foo/bar",
            &[("foo", "bar"), ("lorem", "ipsum")],
            Some(b"the message"),
        ),
        "response_body" => message(Response, 276, "", &[], Some(b"ok")),
        "streaming_small" => stream(4),
        "alive_request" => Message::new(AliveRequest),
        "alive_response" => Message::new(AliveResponse),
        "buffer_size_request" => size(BufferSizeRequest, 2048),
        "buffer_size_response" => size(BufferSizeResponse, 32),
        "request_multipart_b1024" => {
            return (1024, message(Request, 277, "/m", &[("k", "v")], Some(&ramp(1060))));
        }
        "streaming_multipart_b32" => return (32, stream(50)),
        "signal_multipart_b32" => return (32, message(Signal, 0, "", &[], Some(&ramp(40)))),
        // The size that the master stays at, for this very reason.
        "fault_ts_ignores_own_resize" => return (1024, stream(1500)),
        "streaming_after_resize_b2048" => return (2048, stream(1500)),
        _ => panic!("nothing is expected of the row {name}"),
    };
    (1024, in_one_part)
}

/// A row with one field, put into a message.
fn check_field(row: &Row) {
    let decode = |start: &[u8], body: usize| {
        let whole = Row {
            bytes: [start, &row.bytes, &ramp(body)].concat(),
            name: String::new(),
            meaning: String::new(),
        };
        let decoded = streams::iot(&[&whole.bytes], BufferSize(4096));
        assert!(whole.cuts().all(|pieces| streams::iot(&pieces, BufferSize(4096)) == decoded));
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
fn every_message_whole_and_in_pieces() {
    for row in rows("iot-protocol.tsv") {
        if row.name.starts_with("field_") {
            check_field(&row);
        } else if row.name == "fault_cpp_signal_overflow" {
            for pieces in row.cuts() {
                assert_eq!(
                    streams::iot(&pieces, BufferSize::INITIAL).1,
                    Err(DecodeError::Version(11))
                );
            }
        } else {
            let (size, message) = stated(&row.name);
            for pieces in row.cuts() {
                assert_eq!(streams::iot(&pieces, BufferSize(size)), (vec![message.clone()], Ok(0)));
            }
            assert_eq!(
                message.encode(BufferSize(size)).unwrap().concat(),
                row.bytes,
                "{}",
                row.name
            );
        }
    }
}
