//! Notices a write that arrives twice. A browser repeats even a POST, unasked, when a kept
//! connection breaks before the response.

use std::collections::VecDeque;

use hyper::HeaderMap;
use parking_lot::Mutex;
use xxhash_rust::xxh3::xxh3_128;

use super::run_id::RUN_ID;

const KEY: &str = "idempotency-key";
/// The run that the request is meant for. A proxy may hold a repeat until the next one listens.
const RUN: &str = "marathontp-run-id";
const REMEMBERED: usize = 4096;

#[derive(Debug, PartialEq, thiserror::Error)]
pub(super) enum Repeat {
    #[error("this request has come before, and is not carried out again")]
    Known,
    #[error("the master has restarted, and may have carried out this request before")]
    Possible,
}

/// The hashes of the latest keys, oldest first.
#[derive(Default)]
pub(super) struct SeenKeys(Mutex<VecDeque<u128>>);

impl SeenKeys {
    pub(super) fn check(&self, headers: &HeaderMap) -> Result<(), Repeat> {
        new_key(&self.0.lock(), headers).map(drop)
    }

    /// As [`check`](Self::check), and remembers the request's key if it has one.
    pub(super) fn admit(&self, headers: &HeaderMap) -> Result<(), Repeat> {
        let mut seen = self.0.lock();
        let key = new_key(&seen, headers)?;
        seen.extend(key);
        if seen.len() > REMEMBERED {
            seen.pop_front();
        }
        Ok(())
    }
}

fn new_key(seen: &VecDeque<u128>, headers: &HeaderMap) -> Result<Option<u128>, Repeat> {
    if headers.get(RUN).is_some_and(|run| *run != RUN_ID.to_string()) {
        return Err(Repeat::Possible);
    }
    match headers.get(KEY).map(|key| xxh3_128(key.as_bytes())) {
        Some(key) if seen.contains(&key) => Err(Repeat::Known),
        key => Ok(key),
    }
}

#[cfg(test)]
mod tests {
    use hyper::header::HeaderName;

    use super::*;

    #[test]
    fn a_key_is_admitted_once_until_it_is_the_oldest_of_too_many() {
        let seen = SeenKeys::default();
        let admit = |key: usize| {
            seen.admit(&HeaderMap::from_iter([(HeaderName::from_static(KEY), key.into())])).is_ok()
        };
        assert!((0..=REMEMBERED).all(admit));
        assert_eq!([REMEMBERED, 1, 0].map(admit), [false, false, true]);
        assert_eq!([(); 2].map(|()| seen.admit(&HeaderMap::new())), [Ok(()), Ok(())]);
    }
}
