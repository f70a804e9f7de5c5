//! ChaCha20-Poly1305 in plain Rust, so that keys need no C compiler.

use chacha20poly1305::{AeadInOut, ChaCha20Poly1305, KeyInit};

pub(super) fn seal(key: &[u8; 32], nonce: [u8; 12], header: &[u8], text: &mut [u8]) -> [u8; 16] {
    let cipher = ChaCha20Poly1305::new(key.into());
    let tag = cipher.encrypt_inout_detached(&nonce.into(), header, text.into());
    tag.expect("a datagram is far below the cipher's limit").into()
}

pub(super) fn open(
    key: &[u8; 32],
    nonce: [u8; 12],
    header: &[u8],
    text: &mut [u8],
    tag: [u8; 16],
) -> bool {
    let cipher = ChaCha20Poly1305::new(key.into());
    cipher.decrypt_inout_detached(&nonce.into(), header, text.into(), &tag.into()).is_ok()
}
