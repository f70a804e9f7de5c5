//! The fuzz target for handshakes and sessions.

use std::sync::LazyLock;
use std::time::{Duration, Instant};

use crate::secure::{
    Accepted, Acceptor, Channel, DeviceKey, FleetKey, Key, Reply, ReplyKind, Token,
};

const TOKEN: Token = Token(7);
const PACKET: &[u8] = b"{1.0:R:7:2:100:1}";

static KEY: LazyLock<DeviceKey> =
    LazyLock::new(|| FleetKey::generate().expect("there are random numbers").device("pump"));

/// Each datagram of a true exchange is preceded by forgeries: `data` as it is, and `data` laid
/// over the true one. None is taken, none gets a longer reply, and the exchange goes on.
pub fn session(data: &[u8]) {
    let Some((&offset, data)) = data.split_first() else { return };
    let forgeries = |original: &[u8]| {
        let mut overlaid = original.to_vec();
        overlaid.iter_mut().skip(offset.into()).zip(data).for_each(|(byte, mask)| *byte ^= mask);
        let spliced = [&original[..original.len().min(offset.into())], data].concat();
        let all = [data.to_vec(), overlaid, spliced];
        all.into_iter().filter(|forged| forged != original).collect::<Vec<_>>()
    };
    let (now, mut scratch, mut agent) = (Instant::now(), Vec::new(), Acceptor::default());
    agent.set_keys(vec![KEY.clone()]);
    let mut to_agent = |original: &[u8]| {
        let mut reply = Vec::new();
        for forged in forgeries(original) {
            assert!(agent.accept(now, &forged, &mut scratch, &mut reply).is_err());
            assert!(std::mem::take(&mut reply).len() <= forged.len());
        }
        let accepted = agent.accept(now, original, &mut scratch, &mut reply);
        if let Accepted::Request(opened, packet) = accepted.expect("it is true") {
            assert!(packet == PACKET && !opened.is_replay);
            agent.take(now, opened);
            agent.seal(now, opened, &mut reply, |out| out.extend(PACKET));
        }
        reply
    };

    let mut channel = Channel::new(now, Key::Device(KEY.clone()), "pump".into());
    let mut initiation = Vec::new();
    channel.ensure_handshake(now).expect("there are random numbers");
    channel.write_initiation(TOKEN, &mut initiation);
    let mut advances = |datagram: &[u8]| match Reply::parse(datagram).map(|reply| reply.kind) {
        Some(ReplyKind::Response(message, check)) => channel.take_response(now, &message, &check),
        Some(ReplyKind::Challenge(challenge, check)) => channel.take_challenge(challenge, &check),
        _ => false,
    };
    let response = to_agent(&initiation);
    assert!(!forgeries(&response).iter().any(|forged| advances(forged)) && advances(&response));

    let later = now + Duration::from_secs(1);
    let request = channel.seal(later, TOKEN, PACKET).expect("there is a session");
    let open = |datagram: &[u8]| match Reply::parse(datagram)?.kind {
        ReplyKind::Answer(sealed) => request.open(&sealed, &mut Vec::new()).map(<[u8]>::to_vec),
        _ => None,
    };
    let answer = to_agent(request.datagram());
    assert!(forgeries(&answer).iter().all(|forged| open(forged).is_none()));
    assert_eq!(open(&answer).as_deref(), Some(PACKET));
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use crate::testing::seeded;

    proptest! {
        #![proptest_config(seeded(200))]

        #[test]
        fn no_forgery_is_taken(offset in 0..80_u8, kind in 0xF1..=0xF7_u8, rest in vec(any::<u8>(), 0..80)) {
            super::session(&[&[offset, kind], &rest[..]].concat());
        }
    }
}
