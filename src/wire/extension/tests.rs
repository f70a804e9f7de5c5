use proptest::collection::vec;
use proptest::prelude::*;

use super::*;
use crate::testing::{any_value, seeded};
use crate::wire::{
    Command, Direction, Frame, Framing, Header, Index, TransactionNumber, Type, Value, Version,
    XteaKey,
};

/// Sends what `write` appends under XTEA, which makes the longest datagram, and gives its payload.
fn carried(command: Command, write: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
    let header = Header {
        version: Version::V1_1,
        framing: Framing::Braces,
        number: TransactionNumber(65535),
    };
    let (key, mut datagram) = (XteaKey::new(b"key").unwrap(), Vec::new());
    let write = |out: &mut Vec<u8>| {
        write(out);
        Ok(())
    };
    Frame::write(header, (Direction::Answer, command), Some(&key), &mut datagram, write).unwrap();
    assert!(datagram.len() <= 1200);
    Frame::parse(&datagram).unwrap().clear_payload(Some(&key), &mut Vec::new()).unwrap().to_vec()
}

#[test]
fn the_mark_holds_half_of_the_sha_256() {
    let text = "marathontp-catalog 1 ba7816bf8f01cfea414140de5dae2223";
    assert_eq!(Mark(Revision::of(b"abc")).to_string(), text);
    assert_eq!(Mark::parse(text), Some(Mark(Revision::of(b"abc"))));
    assert_eq!(
        [text.replace(" 1 ", " 2 "), text.replace("ba78", "")].map(|text| Mark::parse(&text)),
        [None; 2]
    );
}

#[test]
fn pages_add_up_to_the_catalog() {
    let catalog = b"index=100;".repeat(300);
    let mut fetched = Vec::<u8>::new();
    for _ in 0..4 {
        let offset = fetched.len().try_into().unwrap();
        let payload = carried(Command::CatalogPage, |out| {
            CatalogPage::write(Revision::of(&catalog), &catalog, offset, out)
        });
        let page = CatalogPage::parse(&payload).unwrap();
        assert_eq!((page.offset, page.length), (offset, 3000));
        fetched.extend(page.text);
    }
    assert_eq!(fetched, catalog);
}

proptest! {
    #![proptest_config(seeded(256))]

    #[test]
    fn a_long_read_brings_its_values_exactly_and_at_least_one(
        values in vec(prop::option::of(prop_oneof![
            9 => any_value(),
            3 => r"[{}:\\ ';_é]{0,9}".prop_map(Value::from),
            1 => Just(Value::from(":".repeat(512))),
        ]), 0..90),
    ) {
        let payload = carried(Command::LongRead, |out| LongRead::write(Revision::of(b""), Index(65000), values.iter().cloned(), out));
        let answer = LongRead::parse(&payload).unwrap();
        let count = answer.fields().count();
        prop_assert!(count == values.len() || (count > 0 && payload.len() > 140));
        for (field, value) in answer.fields().zip(&values) {
            prop_assert_eq!(&LongRead::reading(field, value.as_ref().map_or(Type::String, Value::ty)).ok(), value);
        }
    }
}
