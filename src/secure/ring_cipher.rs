//! Stands for `cipher` where TLS has brought in `ring`, which is several times as fast on short
//! datagrams. That counts in a master.

use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, Nonce, UnboundKey};

pub(super) fn seal(key: &[u8; 32], nonce: [u8; 12], header: &[u8], text: &mut [u8]) -> [u8; 16] {
    let nonce = Nonce::assume_unique_for_key(nonce);
    let tag = cipher(key).seal_in_place_separate_tag(nonce, Aad::from(header), text);
    let tag = tag.expect("a datagram is far below the cipher's limit");
    tag.as_ref().try_into().expect("the cipher's tag has 16 bytes")
}

pub(super) fn open(
    key: &[u8; 32],
    nonce: [u8; 12],
    header: &[u8],
    text: &mut [u8],
    tag: [u8; 16],
) -> bool {
    let nonce = Nonce::assume_unique_for_key(nonce);
    cipher(key).open_in_place_separate_tag(nonce, Aad::from(header), tag.into(), text, 0..).is_ok()
}

fn cipher(key: &[u8; 32]) -> LessSafeKey {
    let key = UnboundKey::new(&CHACHA20_POLY1305, key);
    LessSafeKey::new(key.expect("the cipher's key has 32 bytes"))
}
