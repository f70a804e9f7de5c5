//! The primitives, all from other crates: HKDF, the cipher and the Noise handshake.

use std::io;

use chacha20poly1305::{AeadInOut, ChaCha20Poly1305, KeyInit, Nonce};
use hkdf::Hkdf;
use sha2::Sha256;
use snow::params::{CipherChoice, DHChoice, HashChoice};
use snow::resolvers::{CryptoResolver, DefaultResolver};
use snow::types::{Cipher, Dh, Hash, Random};
use snow::{Builder, HandshakeState};
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

const PROTOCOL: &str = "Noise_NNpsk0_25519_ChaChaPoly_SHA256";
const PROLOGUE: &[u8] = b"marathontp 1";

/// A secret, which is wiped when dropped and compared in constant time.
#[derive(Clone, Eq)]
pub(super) struct KeyBytes(Zeroizing<[u8; 32]>);

impl PartialEq for KeyBytes {
    fn eq(&self, other: &Self) -> bool {
        self.0.ct_eq(&*other.0).into()
    }
}

pub(super) fn random<const N: usize>() -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes)?;
    Ok(bytes)
}

impl KeyBytes {
    /// Never fails. Returns `Result` to match the stub in `no_crypto.rs`, which always fails.
    pub(super) fn new(bytes: [u8; 32]) -> io::Result<Self> {
        Ok(Self(bytes.into()))
    }

    pub(super) fn reveal(&self) -> &[u8; 32] {
        &self.0
    }

    /// HKDF-Expand. Every key here is uniformly random, so there is nothing to extract.
    pub(super) fn derive(&self, purpose: &str, data: &[u8]) -> Self {
        let mut derived = Zeroizing::new([0; 32]);
        let hkdf = Hkdf::<Sha256>::from_prk(&*self.0).expect("a key is as long as a hash");
        hkdf.expand_multi_info(&[purpose.as_bytes(), data], &mut *derived)
            .expect("a key is as long as a hash");
        Self(derived)
    }

    /// Encrypts `text` in place, as Noise's `EncryptWithAd` does, and gives its tag.
    pub(super) fn encrypt(&self, nonce: u64, header: &[u8], text: &mut [u8]) -> [u8; 16] {
        let cipher = ChaCha20Poly1305::new(self.reveal().into());
        let tag = cipher.encrypt_inout_detached(&noise_nonce(nonce), header, text.into());
        tag.expect("a datagram is far below the cipher's limit").into()
    }

    /// Decrypts `text` in place, and returns whether `tag` is valid. If not, `text` may be garbled.
    pub(super) fn decrypt(
        &self,
        nonce: u64,
        header: &[u8],
        text: &mut [u8],
        tag: &[u8; 16],
    ) -> bool {
        let cipher = ChaCha20Poly1305::new(self.reveal().into());
        cipher.decrypt_inout_detached(&noise_nonce(nonce), header, text.into(), tag.into()).is_ok()
    }
}

fn noise_nonce(nonce: u64) -> Nonce {
    let mut bytes = [0; 12];
    bytes[4..].copy_from_slice(&nonce.to_le_bytes());
    bytes.into()
}

/// One end of a handshake. Each step gives `None` for a message that is not authentic.
pub(super) struct Noise(HandshakeState);

impl Noise {
    pub(super) fn initiator(psk: &KeyBytes, ephemeral: &KeyBytes) -> Option<Self> {
        builder(psk, ephemeral)?.build_initiator().ok().map(Self)
    }

    pub(super) fn responder(psk: &KeyBytes, ephemeral: &KeyBytes) -> Option<Self> {
        builder(psk, ephemeral)?.build_responder().ok().map(Self)
    }

    pub(super) fn write<const N: usize>(&mut self, payload: &[u8]) -> Option<[u8; N]> {
        let mut message = [0; N];
        (self.0.write_message(payload, &mut message).ok()? == N).then_some(message)
    }

    /// Takes the other end's message, and returns its payload.
    pub(super) fn read<const N: usize>(&mut self, message: &[u8]) -> Option<[u8; N]> {
        let mut payload = [0; N];
        (self.0.read_message(message, &mut payload).ok()? == N).then_some(payload)
    }

    /// The keys for requests and for answers. Snow's own transport state would take several
    /// times their size for each device, and could not encrypt in place.
    pub(super) fn split(mut self) -> (KeyBytes, KeyBytes) {
        let (request, answer) = self.0.dangerously_get_raw_split();
        (KeyBytes(request.into()), KeyBytes(answer.into()))
    }
}

fn builder<'a>(psk: &'a KeyBytes, ephemeral: &KeyBytes) -> Option<Builder<'a>> {
    let resolver = Box::new(GivenEphemeral(ephemeral.clone()));
    let builder = Builder::with_resolver(PROTOCOL.parse().ok()?, resolver);
    builder.prologue(PROLOGUE).ok()?.psk(0, psk.reveal()).ok()
}

/// Feeds snow a pre-generated ephemeral key through its RNG. A pending handshake can then be stored
/// as just that key, rather than as snow's state of over a kilobyte.
struct GivenEphemeral(KeyBytes);

impl Random for GivenEphemeral {
    fn try_fill_bytes(&mut self, destination: &mut [u8]) -> Result<(), snow::Error> {
        *<&mut [u8; 32]>::try_from(destination).map_err(|_| snow::Error::Rng)? = *self.0.reveal();
        Ok(())
    }
}

impl CryptoResolver for GivenEphemeral {
    fn resolve_rng(&self) -> Option<Box<dyn Random>> {
        Some(Box::new(Self(self.0.clone())))
    }

    fn resolve_dh(&self, choice: &DHChoice) -> Option<Box<dyn Dh>> {
        DefaultResolver.resolve_dh(choice)
    }

    // Hard-coded to match `PROTOCOL`, which keeps the other algorithms out of the binary.
    fn resolve_hash(&self, _: &HashChoice) -> Option<Box<dyn Hash>> {
        DefaultResolver.resolve_hash(&HashChoice::SHA256)
    }

    fn resolve_cipher(&self, _: &CipherChoice) -> Option<Box<dyn Cipher>> {
        DefaultResolver.resolve_cipher(&CipherChoice::ChaChaPoly)
    }
}
