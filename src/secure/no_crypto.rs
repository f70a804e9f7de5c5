//! Stub for `crypto` in a build without the `keys` feature. No key can be constructed.

use std::io;

#[derive(Clone, PartialEq, Eq)]
pub(super) enum KeyBytes {}

fn unsupported() -> io::Error {
    io::Error::other("this build has no keys, which take the cargo feature `keys`")
}

pub(super) fn random<const N: usize>() -> io::Result<[u8; N]> {
    Err(unsupported())
}

impl KeyBytes {
    pub(super) fn new(_: [u8; 32]) -> io::Result<Self> {
        Err(unsupported())
    }

    pub(super) fn reveal(&self) -> &[u8; 32] {
        match *self {}
    }

    pub(super) fn derive(&self, _: &str, _: &[u8]) -> Self {
        match *self {}
    }

    pub(super) fn encrypt(&self, _: u64, _: &[u8], _: &mut [u8]) -> [u8; 16] {
        match *self {}
    }

    pub(super) fn decrypt(&self, _: u64, _: &[u8], _: &mut [u8], _: &[u8; 16]) -> bool {
        match *self {}
    }
}

pub(super) enum Noise {}

impl Noise {
    pub(super) fn initiator(psk: &KeyBytes, _: &KeyBytes) -> Option<Self> {
        match *psk {}
    }

    pub(super) fn responder(psk: &KeyBytes, _: &KeyBytes) -> Option<Self> {
        match *psk {}
    }

    pub(super) fn write<const N: usize>(&mut self, _: &[u8]) -> Option<[u8; N]> {
        match *self {}
    }

    pub(super) fn read<const N: usize>(&mut self, _: &[u8]) -> Option<[u8; N]> {
        match *self {}
    }

    pub(super) fn split(self) -> (KeyBytes, KeyBytes) {
        match self {}
    }
}
