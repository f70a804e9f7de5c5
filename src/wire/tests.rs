use proptest::prelude::*;

use super::*;
use crate::testing::{any_value, seeded};

fn formatted(packet: &Packet<'_>) -> Vec<u8> {
    let mut out = Vec::new();
    packet.format(&mut out).unwrap();
    out
}

fn header(version: Version, framing: Framing, number: u16) -> Header {
    Header { version, framing, number: TransactionNumber(number) }
}

fn first_reading(datagram: &[u8]) -> Reading<'_> {
    match Packet::parse(datagram).unwrap().body {
        Body::ReadAnswer(readings) => readings[0].clone(),
        other => panic!("{other:?}"),
    }
}

#[test]
fn read_is_command_1_write_is_2_and_answers_are_marked_a() {
    let index = Element::Index(Index(100));
    let assignment = Assignment { element: index, text: b"on" };
    let readings = [Ok(Value::Short(-4)), Err(NoValue::Code(Code::NOT_FOUND))];
    for (text, body) in [
        ("R:9:1:100", Body::ReadRequest(Elements::new([index]).unwrap())),
        ("A:9:1:0:Sh:-4:1:Nil:0", Body::ReadAnswer(Elements::new(readings).unwrap())),
        ("R:9:2:100:on", Body::WriteRequest(Elements::new([assignment]).unwrap())),
        ("A:9:2:0:2", Body::WriteAnswer(Elements::new([Code::OK, Code::REFUSED]).unwrap())),
    ] {
        for (framing, datagram) in [
            (Framing::Braces, format!("{{1.0:{text}}}")),
            (Framing::Angle, format!("<1.0:{text}>")),
        ] {
            let packet = Packet { header: header(Version::V1_0, framing, 9), body: body.clone() };
            assert_eq!(Packet::parse(datagram.as_bytes()), Ok(packet.clone()));
            assert_eq!(formatted(&packet), datagram.as_bytes());
        }
    }
}

#[test]
fn each_rejection_has_its_reason() {
    let too_long = format!("{{1.0:R:1:2:100:{}}}", "x".repeat(MAX_DATAGRAM));
    for (datagram, reason) in [
        ("", ParseError::Framing),
        (" {1.0:R:1:1:0}", ParseError::Framing),
        ("{1.0:R:1:1:0>", ParseError::Framing),
        ("<1.0:R:1:1:0}", ParseError::Framing),
        ("{1.0:R:1:1:0} ", ParseError::Framing),
        ("{1.0:", ParseError::Framing),
        ("{2.0:R:1:1:0}", ParseError::Version),
        ("{1.1:R:1:1:0}", ParseError::Checksum),
        ("{1.0:r:1:1:0}", ParseError::Direction),
        ("{1.0:R:65536:1:0}", ParseError::TransactionNumber),
        ("{1.0:R::1:0}", ParseError::TransactionNumber),
        ("{1.0:R:1:3:2:3}", ParseError::Command),
        ("{1.0:R:1:0:0}", ParseError::Command),
        ("{1.0:R:1:1}", ParseError::NoElements),
        ("{1.0:R:1:1:}", ParseError::NoElements),
        ("{1.0:R:1:1:0:1:2:3:4:5:6:7:8:9:10}", ParseError::TooManyElements),
        ("{1.0:R:1:2:100:1:101}", ParseError::IncompleteElement),
        ("{1.0:A:1:1:0:Bo}", ParseError::IncompleteElement),
        ("{1.0:A:1:2:ok}", ParseError::Code),
        (&too_long, ParseError::TooLong),
    ] {
        assert_eq!(Packet::parse(datagram.as_bytes()), Err(reason), "{datagram:.40}");
    }
}

#[test]
fn a_1_0_packet_may_have_a_line_end() {
    for end in ["\n", "\r\n", "\0", "\r"] {
        let (ended, bare) = (format!("{{1.0:R:1:1:0}}{end}"), b"{1.0:R:1:1:0}");
        assert_eq!(Packet::parse(ended.as_bytes()), Ok(Packet::parse(bare).unwrap()));
    }
}

#[test]
fn nil_is_sent_as_0_and_read_in_both_spellings() {
    let not_found = Err(NoValue::Code(Code::NOT_FOUND));
    assert_eq!(first_reading(b"{1.0:A:1:1:1:Nil:Nil}"), not_found);
    assert_eq!(first_reading(b"{1.0:A:1:1:1:Nil:0}"), not_found);
    assert_eq!(first_reading(b"{1.0:A:1:1:0:Nil:Nil}"), Err(NoValue::Nil));
    let packet = Packet::parse(b"{1.0:A:1:1:0:Nil:Nil}").unwrap();
    assert_eq!(formatted(&packet), b"{1.0:A:1:1:0:Nil:0}");
}

#[test]
fn values_are_read_in_every_settled_spelling() {
    for (text, value) in [
        ("TRUE", Value::Boolean(true)),
        ("false", Value::Boolean(false)),
        ("-9223372036854775808", Value::Long(i64::MIN)),
        ("9223372036854775807", Value::Long(i64::MAX)),
        ("9.223372036854775807E18", Value::Long(i64::MAX)),
        ("2.2E17", Value::Long(220_000_000_000_000_000)),
        ("5.0", Value::Byte(5)),
        ("5,0", Value::Byte(5)),
        ("+500e-2", Value::Byte(5)),
        ("-0", Value::Byte(0)),
        ("0e99999999999", Value::Byte(0)),
        ("1.000000000000000000000000000000000000000000000", Value::Short(1)),
        ("8.936E+10", Value::Double(8.936e10)),
        ("1.35569887426e-05", Value::Double(0.000_013_556_988_742_6)),
        ("-3,4028235E+38", Value::Single(f32::MIN)),
        ("", Value::from("")),
    ] {
        assert_eq!(Value::parse(value.ty(), text.as_bytes()), Ok(value), "{text}");
    }
}

#[test]
fn values_are_never_rounded_or_guessed() {
    let long_string = "x".repeat(MAX_STRING + 1);
    for (ty, text, error) in [
        (Type::Boolean, "1", ValueError::NotBoolean),
        (Type::Integer, "5.5", ValueError::NotWhole),
        (Type::Long, "9007199254740992.5", ValueError::NotWhole),
        (Type::Integer, "1e-99999999999", ValueError::NotWhole),
        (Type::Integer, "", ValueError::NotNumber),
        (Type::Integer, "-", ValueError::NotNumber),
        (Type::Integer, "0x10", ValueError::NotNumber),
        (Type::Integer, " 5", ValueError::NotNumber),
        (Type::Byte, "256", ValueError::OutOfRange(Type::Byte)),
        (Type::UShort, "-1", ValueError::OutOfRange(Type::UShort)),
        (Type::Long, "9223372036854775808", ValueError::OutOfRange(Type::Long)),
        (Type::Long, "1e99999999999", ValueError::OutOfRange(Type::Long)),
        (Type::Single, "1e39", ValueError::OutOfRange(Type::Single)),
        (Type::Double, "1e999", ValueError::OutOfRange(Type::Double)),
        (Type::Double, "NaN", ValueError::NotFinite),
        (Type::Double, "-Infinity", ValueError::NotFinite),
        (Type::Double, "1,234.5", ValueError::NotNumber),
        (Type::String, "a}b", ValueError::Reserved('}')),
        (Type::String, &long_string, ValueError::TooLong),
    ] {
        assert_eq!(Value::parse(ty, text.as_bytes()), Err(error), "{text:.40}");
    }
}

#[test]
fn values_are_sent_in_their_shortest_form() {
    for (value, text) in [
        (Value::Boolean(true), "True"),
        (Value::Boolean(false), "False"),
        (Value::Single(84.83), "84.83"),
        (Value::Double(5.0), "5"),
        (Value::Double(1e300), "1e300"),
        (Value::Long(220_000_000_000_000_000), "220000000000000000"),
    ] {
        assert_eq!(value.to_string(), text);
    }
}

#[test]
fn one_bad_reading_spares_the_others() {
    let packet = Packet::parse(b"{1.0:A:1:1:0:St:caf\xe9:0:Do:NaN:0:Xx:1:9:Nil:0:0:By:7}").unwrap();
    let expected = [
        Ok(Value::from("caf\u{FFFD}")),
        Err(NoValue::Invalid(Type::Double, ValueError::NotFinite)),
        Err(NoValue::UnknownType),
        Err(NoValue::Code(Code(9))),
        Ok(Value::Byte(7)),
    ];
    assert_eq!(packet.body, Body::ReadAnswer(Elements::new(expected).unwrap()));
}

#[test]
fn what_cannot_be_sent_leaves_the_buffer_alone() {
    let long_text = vec![b'x'; MAX_DATAGRAM];
    let write =
        |text| Body::WriteRequest(Elements::one(Assignment { element: Index(100).into(), text }));
    for (body, error) in [
        (write(b"12:30"), FormatError::Value(ValueError::Reserved(':'))),
        (write(&long_text), FormatError::TooLong),
        (Body::DiscoverRequest, FormatError::NeedsVersion1_1),
    ] {
        let mut out = b"kept".to_vec();
        let packet = Packet { header: header(Version::V1_0, Framing::Braces, 1), body };
        assert_eq!(packet.format(&mut out), Err(error));
        assert_eq!(out, b"kept");
    }
}

/// The expected bytes come from a separate bitwise model of CRC-16/ARC and XTEA.
#[test]
fn version_1_1_has_a_crc_and_may_be_enciphered() {
    let body = Body::ReadRequest(Elements::pair(Index(100).into(), Element::Name("flow_rate")));
    let packet = Packet { header: header(Version::V1_1, Framing::Braces, 4242), body };
    let clear = "7b312e313a523a343234323a313a3130303a666c6f775f726174657d3f5a";
    assert_eq!(hex::encode(formatted(&packet)), clear);

    let key = XteaKey::new(b"pump house").unwrap();
    let mut datagram = Vec::new();
    packet.format_enciphered(&key, &mut datagram).unwrap();
    let enciphered = "7b312e313a523a343234323a313a3ab5b3ccfca44aa3a798b0868263c3a07d6d80";
    assert_eq!(hex::encode(&datagram), enciphered);
    assert_eq!(Packet::parse_enciphered(&datagram, &key, &mut Vec::new()), Ok(packet));

    let other = XteaKey::new(b"boiler room").unwrap();
    let error = Packet::parse_enciphered(&datagram, &other, &mut Vec::new()).unwrap_err();
    assert_eq!(error, ParseError::Cipher);
}

#[test]
fn keys_are_1_to_16_bytes_and_never_shown() {
    assert_eq!(XteaKey::new(b""), Err(KeyError::Empty));
    assert_eq!(XteaKey::new(&[b'k'; 17]), Err(KeyError::TooLong));
    assert_eq!(format!("{:?}", XteaKey::new(&[b'k'; 16]).unwrap()), "XteaKey(…)");
}

fn any_header() -> impl Strategy<Value = Header> {
    let version = prop_oneof![Just(Version::V1_0), Just(Version::V1_1)];
    let framing = prop_oneof![Just(Framing::Braces), Just(Framing::Angle)];
    (version, framing, any::<u16>())
        .prop_map(|(version, framing, number)| header(version, framing, number))
}

proptest! {
    #![proptest_config(seeded(1024))]

    #[test]
    fn every_shape_and_type_round_trips(
        header in any_header(),
        items in prop::collection::vec((any::<u16>(), any_value(), any::<u8>()), 1..=MAX_ELEMENTS),
    ) {
        let items = Elements::new(items).unwrap();
        let texts = items.map(|(index, value, _)| (Element::Index(Index(*index)), value.to_string()));
        for body in [
            Body::ReadRequest(texts.map(|&(element, _)| element)),
            Body::ReadAnswer(items.map(|(_, value, code)| match code % 8 {
                1..=3 => Err(NoValue::Code(Code(*code))),
                _ => Ok(value.clone()),
            })),
            Body::WriteRequest(texts.map(|(element, text)| Assignment { element: *element, text: text.as_bytes() })),
            Body::WriteAnswer(items.map(|item| Code(item.2))),
        ] {
            let packet = Packet { header, body };
            let datagram = formatted(&packet);
            prop_assert_eq!(Packet::parse(&datagram), Ok(packet));
        }
    }

    #[test]
    fn the_crc_catches_any_flipped_bit(number: u16, index: u16) {
        let body = Body::ReadRequest(Elements::new([Index(index).into()]).unwrap());
        let sound = formatted(&Packet { header: header(Version::V1_1, Framing::Braces, number), body });
        prop_assert!(Packet::parse(&sound).is_ok());
        // Skip the version: a flipped bit there can change whether a CRC is expected at all.
        for bit in 8 * "{1.1:".len()..8 * sound.len() {
            let mut flipped = sound.clone();
            flipped[bit / 8] ^= 1 << (bit % 8);
            prop_assert_eq!(Packet::parse(&flipped), Err(ParseError::Checksum), "bit {}", bit);
        }
    }

    #[test]
    fn no_bytes_make_the_parser_panic(
        start in r"([{<]1\.[01]:[RA]:[0-9]{1,5}:[123]:)?",
        fields in r"((0|1|Bo|By|Lo|Si|Do|St|Nil|[-+0-9.,eE]{0,45}):){0,12}",
        noise in prop::collection::vec(any::<u8>(), 0..8),
        end in "[}>]?",
    ) {
        let datagram = [start.as_bytes(), fields.as_bytes(), &noise, end.as_bytes()].concat();
        if let Ok(packet) = Packet::parse(&datagram) {
            prop_assert_eq!(Some(packet.header.framing.markers().0), datagram.first().copied());
        }
    }

    #[test]
    fn any_exact_spelling_of_an_integer_is_that_integer(number: i64, shift in 0_usize..25) {
        let text = format!("{number}{}e-{shift}", "0".repeat(shift));
        prop_assert_eq!(Value::parse(Type::Long, text.as_bytes()), Ok(Value::Long(number)));
    }
}

#[test]
fn a_precision_cuts_no_digits_off_a_number() {
    let values = [Value::Double(123.456), Value::Long(12345), Value::from("text")];
    assert_eq!(values.map(|value| format!("{value:.2}")), ["123.46", "12345", "te"]);
}

#[test]
fn an_index_has_many_spellings_and_one_range() {
    for (text, element) in [
        ("0", Index(0).into()),
        ("0065535", Index(65535).into()),
        ("1e2", Index(100).into()),
        ("65536", Element::OutOfRange("65536")),
        ("655350", Element::OutOfRange("655350")),
        ("1;", Element::Name("1;")),
        ("", Element::Name("")),
    ] {
        assert_eq!(Element::parse(text.as_bytes()), element);
    }
}
