//! A name and a password that a client offers, and the verdicts on earlier ones.

use std::collections::{HashMap, HashSet};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use sha2::{Digest, Sha256};

use super::users::Users;

const MAX_REFUSED: usize = 1024;

/// Of the name, the password and the hash that it is tried against. So a verdict outlasts a
/// reload only if its user is unchanged.
type Fingerprint = [u8; 32];

pub(super) struct Attempt {
    pub(super) name: Vec<u8>,
    password: Vec<u8>,
    hash: String,
    pub(super) is_known_user: bool,
    fingerprint: Fingerprint,
}

impl Attempt {
    /// From what follows `Basic` in a request.
    pub(super) fn decode(base64: &str, users: &Users) -> Option<Self> {
        let pair = BASE64_STANDARD.decode(base64).ok()?;
        let colon = pair.iter().position(|&byte| byte == b':')?;
        let (name, password) = (pair[..colon].to_vec(), pair[colon + 1..].to_vec());
        let (user, decoy) = (users.find(&name), users.decoy_for(&name));
        let (hash, is_known_user) = (user.unwrap_or(decoy).hash.clone(), user.is_some());
        let digest = Sha256::new_with_prefix(&hash).chain_update([is_known_user.into()]);
        let fingerprint = digest.chain_update(pair).finalize().into();
        Some(Self { name, password, hash, is_known_user, fingerprint })
    }

    /// Slow by design.
    pub(super) fn verify(&self) -> bool {
        bcrypt::verify(&self.password, &self.hash).unwrap_or(false) && self.is_known_user
    }
}

/// Wrong attempts are kept apart, so that no number of them pushes out a right one.
#[derive(Default)]
pub(super) struct Verdicts {
    /// The latest of each user.
    accepted: HashMap<Vec<u8>, Fingerprint>,
    refused: HashSet<Fingerprint>,
}

impl Verdicts {
    pub(super) fn get(&self, attempt: &Attempt) -> Option<bool> {
        match self.accepted.get(&attempt.name) == Some(&attempt.fingerprint) {
            true => Some(true),
            false => self.refused.contains(&attempt.fingerprint).then_some(false),
        }
    }

    pub(super) fn insert(&mut self, attempt: &Attempt, is_right: bool, users: &Users) {
        if is_right {
            self.accepted.retain(|name, _| users.find(name).is_some());
            self.accepted.insert(attempt.name.clone(), attempt.fingerprint);
            return;
        }
        if self.refused.len() == MAX_REFUSED {
            self.refused.clear();
        }
        self.refused.insert(attempt.fingerprint);
    }
}
