//! The least of a keyed client. `Client` takes longer over a read than the agent does, so it could
//! not keep requests waiting there.

use std::net::SocketAddr;

use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, Nonce, UnboundKey};
use ring::hmac;

use crate::support::Caller;

const TOKEN: [u8; 4] = [1, 2, 3, 4];
const INITIATION_LENGTH: usize = 260;

/// It says that its age is 0, so it serves for a minute.
pub struct Session {
    id: [u8; 4],
    request_key: LessSafeKey,
    answer_key: LessSafeKey,
}

impl Session {
    /// With the read key in the text of a device's key file.
    pub fn open(agent: SocketAddr, key_file: &str) -> Self {
        let digits = key_file.split_whitespace().skip_while(|&word| word != "read").nth(1);
        let key = hex::decode(digits.unwrap()).unwrap();
        let psk = expand(&key, b"noise");
        let protocol = "Noise_NNpsk0_25519_ChaChaPoly_SHA256".parse().unwrap();
        let builder = snow::Builder::new(protocol);
        let builder = builder.prologue(b"marathontp 1").unwrap().psk(0, &psk).unwrap();
        let (mut noise, mut room) = (builder.build_initiator().unwrap(), [0; 256]);

        let length = noise.write_message(&[], &mut room).unwrap();
        let mut initiation = [&[0xF1][..], &TOKEN, &[0; 8], &room[..length]].concat();
        initiation.extend(&expand(&key, &[b"check", &initiation[..]].concat())[..16]);
        initiation.resize(INITIATION_LENGTH, 0);
        let Caller(socket) = Caller::new("127.0.0.1", agent);
        socket.send(&initiation).unwrap();
        socket.recv(&mut room).unwrap();
        let mut id = [0; 4];
        noise.read_message(&room[1 + TOKEN.len()..][..52], &mut id).unwrap();

        let cipher =
            |key: [u8; 32]| LessSafeKey::new(UnboundKey::new(&CHACHA20_POLY1305, &key).unwrap());
        let (request_key, answer_key) = noise.dangerously_get_raw_split();
        Self { id, request_key: cipher(request_key), answer_key: cipher(answer_key) }
    }

    pub fn request(&self, counter: u32, packet: &[u8]) -> Vec<u8> {
        let age_and_counter = u64::from(counter).to_be_bytes();
        let header = [&[0xF2][..], &TOKEN, &self.id, &age_and_counter].concat();
        let (nonce, mut sealed) = (nonce(age_and_counter), packet.to_vec());
        self.request_key.seal_in_place_append_tag(nonce, Aad::from(&header), &mut sealed).unwrap();
        [header, sealed].concat()
    }

    pub fn answers_with(&self, datagram: &[u8], packet: &[u8]) -> bool {
        let (header, sealed) = datagram.split_at(1 + TOKEN.len() + 8);
        let (nonce, mut sealed) = (nonce(*header.last_chunk().unwrap()), sealed.to_vec());
        let opened = self.answer_key.open_in_place(nonce, Aad::from(header), &mut sealed);
        opened.is_ok_and(|opened| opened == packet)
    }
}

fn expand(key: &[u8], info: &[u8]) -> [u8; 32] {
    let key = hmac::Key::new(hmac::HMAC_SHA256, key);
    hmac::sign(&key, &[info, &[1]].concat()).as_ref().try_into().unwrap()
}

fn nonce(big_endian: [u8; 8]) -> Nonce {
    let mut bytes = [0; 12];
    bytes[4..].copy_from_slice(&u64::from_be_bytes(big_endian).to_le_bytes());
    Nonce::assume_unique_for_key(bytes)
}
