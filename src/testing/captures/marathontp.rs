use std::time::Instant;

use super::{Row, rows};
use crate::testing::internals::scenes::Answering;
use crate::wire::{Body, Code, Element, NoValue, Packet, Type, Value, XteaKey};

impl Row {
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

/// The stated fields, with each float read by the standard library and spelt our way.
fn stated(text: &str) -> Vec<String> {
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
        let check = |packet: Packet<'_>| assert_eq!(fields(&packet), stated(text), "{}", row.name);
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
        if stated(text).join(":") == text {
            assert_eq!(encoded, row.bytes, "{}", row.name);
        }
    }
}
