//! What must hold for any bytes. Each function panics if it does not.

use std::time::{Duration, Instant};

pub use super::catalog::catalog;
pub use super::picks::picks;
use super::scenes::Answering;
#[cfg(feature = "keys")]
pub use super::session::session;
use super::streams;
use crate::agent::Keys;
use crate::input::{UlepDialect, UlepRevision};
use crate::link::iot::message::BufferSize;
use crate::link::ulep::frame::Sender;
use crate::wire::extension::{CatalogPage, LongRead};
use crate::wire::{Body, Command, Direction, Frame, MAX_DATAGRAM, Packet, XteaKey};

/// What parses and can be formatted comes back as the same bytes from then on.
pub fn parser(datagram: &[u8]) {
    let format = |packet: &Packet<'_>| {
        let mut out = Vec::new();
        packet.format(&mut out).ok().map(|()| out)
    };
    for datagram in [datagram.to_vec(), with_checksum(datagram)] {
        if let Some(formatted) = Packet::parse(&datagram).ok().as_ref().and_then(format) {
            let again = Packet::parse(&formatted).expect("what is formatted parses");
            assert_eq!(format(&again), Some(formatted.clone()));
        }
    }
}

/// Each line is a datagram. An answer is well-formed, and repeats its request's header.
pub fn responder(lines: &[u8]) {
    for key in [None, XteaKey::new(b"key").ok()] {
        let keys = Keys { xtea: key.clone(), ..Keys::default() };
        let (mut agent, mut now) = (Answering::with_keys(keys), Instant::now());
        for line in lines.split(|&byte| byte == b'\n') {
            for datagram in [line.to_vec(), with_checksum(line)] {
                now += Duration::from_secs(7);
                let Some(answer) = agent.answer(now, &datagram) else { continue };
                assert!(answer.len() <= MAX_DATAGRAM);
                let [request, answer] =
                    [&datagram, answer].map(|bytes| Frame::parse(bytes).expect("both are frames"));
                assert_eq!(
                    (request.direction, answer.direction),
                    (Direction::Request, Direction::Answer)
                );
                assert_eq!((request.header, request.command), (answer.header, answer.command));
                let mut scratch = Vec::new();
                let payload = answer.clear_payload(key.as_ref(), &mut scratch);
                let parsed = payload.and_then(|payload| match answer.command {
                    Command::CatalogPage => CatalogPage::parse(payload).map(drop),
                    Command::LongRead => LongRead::parse(payload).map(drop),
                    command => Body::parse(answer.direction, command, payload).map(drop),
                });
                parsed.expect("the answer parses");
            }
        }
    }
}

/// Nobody guesses a CRC, so without this the fuzzer would not get into protocol 1.1.
fn with_checksum(text: &[u8]) -> Vec<u8> {
    let mut datagram = text.to_vec();
    crate::wire::frame::append_checksum(&mut datagram, 0);
    datagram
}

/// A stream decodes alike however it is cut, and its frames encode to what decodes the same.
pub fn ulep(data: &[u8]) {
    let Some((&choice, stream)) = data.split_first() else { return };
    let is = |bit: u8| choice >> bit & 1 == 1;
    let sender = if is(0) { Sender::Device } else { Sender::Server };
    let dialect = UlepDialect {
        revision: if is(1) { UlepRevision::Old } else { UlepRevision::New },
        long_ping: is(2),
        id_bytes: usize::from(choice >> 5) + 1,
        ..UlepDialect::default()
    };
    let decoded = streams::ulep(&[stream], sender, dialect);
    assert_eq!(decoded, streams::ulep(&pieces(stream, choice), sender, dialect));
    let encoded: Vec<_> = decoded.0.iter().flat_map(|frame| frame.encode(dialect)).collect();
    assert_eq!(streams::ulep(&[&encoded], sender, dialect), (decoded.0, Ok(0)));
}

/// As [`ulep`].
pub fn iot(data: &[u8]) {
    let Some((&choice, stream)) = data.split_first() else { return };
    let size = if choice < 128 { BufferSize(32 + u16::from(choice)) } else { BufferSize::INITIAL };
    let decoded = streams::iot(&[stream], size);
    assert_eq!(decoded, streams::iot(&pieces(stream, choice), size));
    for message in decoded.0 {
        let parts = message.encode(size).expect("what was decoded fits");
        assert!(parts.iter().all(|part| part.len() <= size.0.into()));
        assert_eq!(streams::iot(&[&parts.concat()], size), (vec![message], Ok(0)));
    }
}

/// As [`ulep`].
pub fn utp(data: &[u8]) {
    let Some((&choice, stream)) = data.split_first() else { return };
    let decoded = streams::utp(&[stream]);
    assert_eq!(decoded, streams::utp(&pieces(stream, choice)));
    let encoded: Vec<_> = decoded.0.iter().flat_map(|frame| frame.encode()).collect();
    assert_eq!(streams::utp(&[&encoded]), (decoded.0, Ok(0)));
}

fn pieces(stream: &[u8], choice: u8) -> Vec<&[u8]> {
    stream.chunks(usize::from(choice % 7) + 1).collect()
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use crate::testing::seeded;

    /// Small bytes are the ones that these protocols give meaning to.
    fn stream() -> impl Strategy<Value = Vec<u8>> {
        vec(prop_oneof![6 => 0..9_u8, 1 => Just(0x1E), 1 => Just(0x18), 2 => any::<u8>()], 0..200)
    }

    proptest! {
        #![proptest_config(seeded(2000))]

        #[test]
        fn the_link_decoders_hold_for_any_bytes(data in stream()) {
            super::ulep(&data);
            super::iot(&data);
            super::utp(&data);
        }

        #[test]
        fn the_parser_and_the_responder_hold_for_near_packets(
            text in r"(\{1\.[01]:[RA]:[0-9]:(1|2|3|100|101)(:(1[01][0-4]|[0-3]|True|-?[0-9]\.5|St|By|notice|)){0,6}\}\n){1,4}",
        ) {
            text.lines().for_each(|line| super::parser(line.as_bytes()));
            super::responder(text.as_bytes());
        }
    }
}
