use std::path::Path;
use std::time::{Duration, Instant};

use super::acceptor::Initiation;
use super::crypto::KeyBytes;
use super::datagram::{self, Call};
use super::initiator::Handshake;
use super::session_table::Standing;
use super::*;
use crate::testing::Files;

fn counting_from(first: u8) -> KeyBytes {
    KeyBytes::new(std::array::from_fn(|at| first + u8::try_from(at).unwrap())).unwrap()
}

fn parse(text: &str) -> Result<Key, String> {
    Key::parse(Path::new("k"), text).map_err(|error| error.to_string())
}

fn fleet_key() -> FleetKey {
    let secret = hex::encode(counting_from(0).reveal());
    let key = parse(&format!("marathontp-key 1\nkind fleet\nsecret {secret}\n"));
    let Ok(Key::Fleet(key)) = key else { panic!("{key:?}") };
    key
}

#[test]
fn the_manuals_test_vectors_hold() {
    let manual: String = include_str!("../../docs/protocol.md").split_whitespace().collect();
    let shows = |what: &str, bytes: &[u8]| {
        let line = format!("{what}:{}", hex::encode(bytes));
        assert!(manual.contains(&line), "{line}");
    };
    let (device, now, token) = (fleet_key().device("pump-1"), Instant::now(), Token(0x0102_0304));
    let key = device.0.write.clone().unwrap();
    shows("readkey", device.0.read.reveal());
    shows("writekey", key.reveal());

    let [mut first, mut second, mut answer] = [const { Vec::new() }; 3];
    let mut handshake = Handshake::begin(key.clone(), counting_from(0x20)).map(Box::new);
    handshake.as_ref().unwrap().write(token, &mut first);
    shows("initiation", &first[..77]);
    let Some((_, Call::Initiation { challenge, message, .. })) = Call::parse(&first) else {
        panic!()
    };
    let initiation = Initiation { token, challenge, message, role: Role::Write, key };
    let id = SessionId([0xA1, 0xA2, 0xA3, 0xA4]);
    let mut agent = initiation.accept(now, id, &counting_from(0x40), Standing::Unproven).unwrap();
    datagram::write_response(token, &agent.response, &initiation.key, &mut second);
    shows("response", &second);

    let ReplyKind::Response(message, check) = Reply::parse(&second).unwrap().kind else { panic!() };
    let mut client = Handshake::finish(&mut handshake, now, &message, &check).unwrap();
    assert!(Handshake::finish(&mut handshake, now, &message, &check).is_none());
    let (later, token) = (now + Duration::from_secs(5), Token(0x0506_0708));
    let request = client.seal(later, token, b"{1.0:R:7:1:0}").unwrap();
    shows("request", request.datagram());
    let pong = |out: &mut Vec<u8>| out.extend(b"{1.0:A:7:1:0:Bo:True}");
    agent.answers.write_answer(token, &mut answer, pong);
    shows("answer", &answer);

    let ReplyKind::Answer(answer) = Reply::parse(&answer).unwrap().kind else { panic!() };
    let next = client.seal(later, Token(token.0 + 1), b"{1.0:R:7:1:0}").unwrap();
    let opens = |request: SealedRequest| request.open(&answer, &mut Vec::new()).is_some();
    assert_eq!([request, next].map(opens), [true, false]);
}

#[test]
fn no_two_devices_or_roles_share_a_key() {
    let fleet = fleet_key();
    let devices = ["a", "b", "a ", "A"].map(|name| fleet.device(name));
    let keys: Vec<_> =
        devices.iter().flat_map(DeviceKey::roles).map(|(_, key)| key.reveal()).collect();
    assert_eq!(keys.iter().collect::<std::collections::HashSet<_>>().len(), 8);
    let read_only = fleet.read_only().device("a");
    assert!(read_only.0.read == devices[0].0.read && read_only.0.write.is_none());
}

#[test]
fn a_key_file_survives_editors() {
    let fleet = fleet_key();
    let device = Key::Device(fleet.device(" pümp: 50% "));
    for key in [Key::Fleet(fleet.read_only()), Key::Fleet(fleet), device] {
        let text = key.to_text();
        assert!(text.starts_with("marathontp-key 1\n"));
        let untidy =
            format!("\u{FEFF}\n {}\n", text.replace(' ', " \t").replace('\n', "\u{A0} \r\n"));
        let files = Files::new();
        assert_eq!(Key::load(&files.write("key", untidy)).unwrap(), key);
    }
}

#[test]
fn a_bad_key_file_is_refused_by_name_and_not_shown() {
    let key = Key::Device(fleet_key().device("pump"));
    let text = key.to_text();
    let secret = text.split_whitespace().last().unwrap();
    for (bad, cause) in [
        (String::new(), "no key file"),
        (secret.to_owned(), "no key file"),
        (text.replace("key 1", "key 2"), "not of version 1"),
        (text.replace("device", secret), "`kind` is not"),
        (text.replace("pump", "%0A"), "`name` is no device's name"),
        (text.replace(secret, &secret[1..]), "`write` is not 64 hex digits"),
        (text.replace(secret, &format!("+{}", &secret[1..])), "`write` is not 64 hex digits"),
        (text.replace("write ", ""), "`write` is missing"),
        (text.repeat(2), "it goes on after the key"),
    ] {
        let error = parse(&bad).unwrap_err();
        assert!(error.contains(cause) && !error.contains(&secret[1..9]), "{error}");
    }
    assert_eq!(format!("{key:?} {:?}", fleet_key()), "Device(DeviceKey(\"pump\", …)) FleetKey(…)");
}
