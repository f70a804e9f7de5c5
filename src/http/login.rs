//! Basic authentication against a file of bcrypt hashes, with CPU use bounded under brute force.
//!
//! One password is hashed at a time, on another thread. Client addresses take turns, as do the user
//! names from one address (which may be a proxy). A password with a cached result does not wait.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::time::Instant;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bcrypt::HashParts;
use hyper::StatusCode;
use parking_lot::Mutex;
use sha2::{Digest, Sha256};
use tokio::sync::oneshot;

use super::caller::Caller;
use super::{Request, Response, authorization, message, unauthorized};
use crate::input::{FileError, read_secret_text};
use crate::process::queues::Queues;
use crate::process::throttle::LogThrottle;
use crate::text::Printable;

const CHALLENGE: &str = r#"Basic realm="marathontp", charset="UTF-8""#;
/// The pause after a wrong password, as a multiple of the hashing time. This limits brute-force
/// attempts to a quarter of a core.
const PAUSE: u32 = 3;
/// How many requests from one address may wait while the last password checked was a wrong one.
/// More could take up all the server's connections.
const MAX_WAITING: usize = 32;

#[derive(Default)]
pub(super) struct Logins {
    verdicts: Arc<Mutex<Verdicts>>,
    names: Queues<(IpAddr, Vec<u8>)>,
    addresses: Queues<IpAddr>,
    hasher: Arc<tokio::sync::Mutex<()>>,
    /// The client address of each request that is waiting for its password check.
    waiting: Mutex<Vec<Weak<IpAddr>>>,
    was_last_wrong: Arc<AtomicBool>,
    log: Mutex<LogThrottle>,
}

impl Logins {
    /// The error response, or `None` if `request` has a valid login for one of `users`.
    pub(super) async fn refusal(&self, users: &Users, request: &Request) -> Option<Response> {
        let attempt = authorization(request, "Basic").and_then(|text| Attempt::decode(text, users));
        let peer = request.extensions().get().map(Caller::peer);
        let Some((attempt, peer)) = attempt.zip(peer) else {
            return Some(unauthorized(CHALLENGE, "this route takes a login"));
        };
        let attempt = Arc::new(attempt);
        let peer = Arc::new(peer);
        if self.verdicts.lock().get(&attempt).is_none() && !self.may_wait(&peer) {
            let cause = "too many passwords from this address wait to be checked";
            return Some(message(StatusCode::TOO_MANY_REQUESTS, cause));
        }
        if self.is_right(&attempt, *peer, users).await {
            return None;
        }
        if let Some(skipped) = self.log.lock().admit(Instant::now()) {
            // An unknown name is not logged: it may be a password, typed in the wrong field.
            let name = String::from_utf8_lossy(&attempt.name);
            let user = if attempt.is_known_user { &name } else { "an unknown user" };
            tracing::warn!("refused a login from {peer} as {}{skipped}", Printable(user));
        }
        Some(unauthorized(CHALLENGE, "the user or the password is wrong"))
    }

    /// Whether `peer` is within [`MAX_WAITING`]. It counts as waiting until its `Arc` is dropped.
    fn may_wait(&self, peer: &Arc<IpAddr>) -> bool {
        let mut waiting = self.waiting.lock();
        waiting.retain(|other| other.strong_count() > 0);
        let own = waiting.iter().filter_map(Weak::upgrade).filter(|other| other == peer).count();
        waiting.push(Arc::downgrade(peer));
        own < MAX_WAITING || !self.was_last_wrong.load(Ordering::Relaxed)
    }

    async fn is_right(&self, attempt: &Arc<Attempt>, peer: IpAddr, users: &Users) -> bool {
        let known = || self.verdicts.lock().get(attempt);
        if let Some(is_right) = known() {
            return is_right;
        }
        let _name_turn = self.names.turn((peer, attempt.name.clone())).await;
        // Check the cache again: a scraper sends the same login on many connections at once.
        if let Some(is_right) = known() {
            return is_right;
        }
        let _address_turn = self.addresses.turn(peer).await;
        let hasher = Arc::clone(&self.hasher).lock_owned().await;

        let (attempt, users) = (Arc::clone(attempt), users.clone());
        let (verdicts, (tell, verdict)) = (Arc::clone(&self.verdicts), oneshot::channel());
        let was_last_wrong = Arc::clone(&self.was_last_wrong);
        // The thread keeps the lock and records the verdict, even if the client has gone.
        tokio::task::spawn_blocking(move || {
            let start = Instant::now();
            let is_right = attempt.verify();
            verdicts.lock().insert(&attempt, is_right, &users);
            was_last_wrong.store(!is_right, Ordering::Relaxed);
            let _ = tell.send(is_right);
            if !is_right {
                std::thread::sleep(start.elapsed() * PAUSE);
            }
            drop(hasher);
        });
        verdict.await.unwrap_or(false)
    }
}

const MAX_REFUSED: usize = 1024;

/// A digest of a name, a password and the hash they are checked against. It is the cache key for
/// results, so a cached result survives a reload only if that user is unchanged.
type Fingerprint = [u8; 32];

/// A name and a password that a client offers.
struct Attempt {
    name: Vec<u8>,
    password: Vec<u8>,
    hash: String,
    is_known_user: bool,
    fingerprint: Fingerprint,
}

impl Attempt {
    /// Decodes the credentials that follow `Basic` in an `Authorization` header.
    fn decode(base64: &str, users: &Users) -> Option<Self> {
        let pair = BASE64_STANDARD.decode(base64).ok()?;
        let colon = pair.iter().position(|&byte| byte == b':')?;
        let (name, password) = (pair[..colon].to_vec(), pair[colon + 1..].to_vec());
        let (user, decoy) = (users.find(&name), users.decoy_for(&name));
        let (hash, is_known_user) = (user.unwrap_or(decoy).hash.clone(), user.is_some());
        let digest = Sha256::new_with_prefix(&hash).chain_update([is_known_user.into()]);
        let fingerprint = digest.chain_update(pair).finalize().into();
        Some(Self { name, password, hash, is_known_user, fingerprint })
    }

    /// Checks the password with bcrypt, which is slow by design. Always false for an unknown user.
    fn verify(&self) -> bool {
        bcrypt::verify(&self.password, &self.hash).unwrap_or(false) && self.is_known_user
    }
}

/// Cached results of password checks. Failures are stored separately, so that a flood of them
/// cannot evict a correct login.
#[derive(Default)]
struct Verdicts {
    /// The latest right attempt of each user, by name.
    accepted: HashMap<Vec<u8>, Fingerprint>,
    refused: HashSet<Fingerprint>,
}

impl Verdicts {
    fn get(&self, attempt: &Attempt) -> Option<bool> {
        match self.accepted.get(&attempt.name) == Some(&attempt.fingerprint) {
            true => Some(true),
            false => self.refused.contains(&attempt.fingerprint).then_some(false),
        }
    }

    fn insert(&mut self, attempt: &Attempt, is_right: bool, users: &Users) {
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

const MAX_MEBIBYTES: u64 = 1;
/// The bcrypt costs that `htpasswd -C` takes. At the highest, a hash needs seconds.
const COSTS: RangeInclusive<u32> = 4..=17;
const REMEDY: &str = "add each user with `htpasswd -B FILE NAME`";

/// The users of a file that `htpasswd -B` wrote: at least one, sorted by name. Error messages never
/// quote the file's content.
#[derive(Clone)]
pub(super) struct Users(Arc<[User]>);

struct User {
    name: String,
    hash: String,
}

impl Users {
    pub(super) fn read(path: &Path) -> Result<Self, FileError> {
        Self::parse(&read_secret_text(path, MAX_MEBIBYTES)?)
            .map_err(|cause| FileError::new(path, cause).remedy(REMEDY))
    }

    fn parse(text: &str) -> Result<Self, String> {
        let mut hashes = BTreeMap::new();
        let lines = (1..).zip(text.lines().map(str::trim));
        for (number, line) in lines.filter(|(_, line)| !line.is_empty() && !line.starts_with('#')) {
            let (name, hash) =
                parse_line(line).map_err(|cause| format!("line {number} {cause}"))?;
            if let Some((first, _)) = hashes.insert(name, (number, hash)) {
                return Err(format!("lines {first} and {number} name the same user"));
            }
        }
        if hashes.is_empty() {
            return Err("the file has no user".to_owned());
        }
        let user =
            |(name, (_, hash)): (&str, (u32, &str))| User { name: name.into(), hash: hash.into() };
        Ok(Self(hashes.into_iter().map(user).collect()))
    }

    fn find(&self, name: &[u8]) -> Option<&User> {
        self.0.binary_search_by(|user| user.name.as_bytes().cmp(name)).ok().map(|at| &self.0[at])
    }

    /// The user whose hash is checked for an unknown name, so that timing does not reveal which
    /// names exist. The choice is fixed for each name, and an attacker cannot predict it.
    fn decoy_for(&self, name: &[u8]) -> &User {
        let digest = Sha256::new_with_prefix(&self.0[0].hash).chain_update(name).finalize();
        &self.0[usize::from(u16::from_be_bytes([digest[0], digest[1]])) % self.0.len()]
    }
}

/// Parses `NAME:HASH`. A comment after a second colon is ignored, as in Apache.
fn parse_line(line: &str) -> Result<(&str, &str), String> {
    let mut fields = line.split(':').map(str::trim);
    let (name, hash) = fields
        .next()
        .filter(|name| !name.is_empty())
        .zip(fields.next())
        .ok_or("is not NAME:HASH")?;
    let cost = hash.parse::<HashParts>().map_err(|_| "has no bcrypt hash")?.get_cost();
    match COSTS.contains(&cost) {
        true => Ok((name, hash)),
        false => Err(format!("has the cost {cost}, not {} to {}", COSTS.start(), COSTS.end())),
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;
    use std::task::{Context, Poll, Waker};

    use tokio::task::JoinSet;

    use super::*;

    fn line(name: &str, password: &str) -> String {
        format!("{name}:{}\n", bcrypt::hash_with_salt(password, 4, [7; 16]).unwrap())
    }

    fn users(logins: &[(&str, &str)]) -> Users {
        let text: String = logins.iter().map(|(name, password)| line(name, password)).collect();
        Users::parse(&text).unwrap()
    }

    fn attempt(pair: &str, users: &Users) -> Arc<Attempt> {
        Arc::new(Attempt::decode(&BASE64_STANDARD.encode(pair), users).unwrap())
    }

    async fn is_right(logins: &Logins, pair: &str, host: u8, users: &Users) -> bool {
        logins.is_right(&attempt(pair, users), [127, 0, 0, host].into(), users).await
    }

    #[test]
    fn a_file_may_have_remarks_and_stray_spaces() {
        let edited = line(" zoë ", "a:b").replace('\n', " :remark\r\n");
        let users = Users::parse(&format!("# staff\r\n\r\n{edited}{}", line("a", ""))).unwrap();
        let verdicts = ["zoë:a:b", "a:", "zoë:a", "A:"].map(|pair| attempt(pair, &users).verify());
        assert_eq!(verdicts, [true, true, false, false]);
    }

    #[test]
    fn a_bad_file_is_refused_without_being_shown() {
        for (text, cause) in [
            ("# nobody\n".to_owned(), "the file has no user"),
            ("\nhunter2".to_owned(), "line 2 is not NAME:HASH"),
            (line("", "b"), "line 1 is not NAME:HASH"),
            ("a:hunter2".to_owned(), "line 1 has no bcrypt hash"),
            (line("a", "b").replace("$04$", "$31$"), "line 1 has the cost 31, not 4 to 17"),
            (line("a", "b") + &line("a", "c"), "lines 1 and 2 name the same user"),
        ] {
            assert_eq!(Users::parse(&text).err().as_deref(), Some(cause));
        }
    }

    #[tokio::test]
    async fn a_verdict_lasts_only_while_its_user_is_unchanged() {
        let logins = Logins::default();
        for (file, expected) in [
            (users(&[("a", "old")]), [true, false, false]),
            (users(&[("a", "new")]), [false, true, false]),
            (users(&[("b", "old")]), [false, false, true]),
        ] {
            for (pair, expected) in ["a:old", "a:new", "b:old"].into_iter().zip(expected) {
                assert_eq!(is_right(&logins, pair, 1, &file).await, expected, "{pair}");
            }
        }
    }

    #[tokio::test]
    async fn only_a_new_password_waits_for_the_hasher_whether_or_not_its_user_exists() {
        let (logins, file) = (Logins::default(), users(&[("a", "right")]));
        is_right(&logins, "a:right", 1, &file).await;
        is_right(&logins, "a:wrong", 1, &file).await;
        let (_busy, reloaded) = (logins.hasher.lock().await, users(&[("a", "right"), ("b", "")]));
        let at_once = |pair| {
            pin!(is_right(&logins, pair, 1, &reloaded))
                .poll(&mut Context::from_waker(Waker::noop()))
        };
        assert_eq!(
            ["a:right", "a:wrong", "a:other", "nobody:right"].map(at_once),
            [Poll::Ready(true), Poll::Ready(false), Poll::Pending, Poll::Pending]
        );
    }

    #[test]
    fn no_number_of_guesses_pushes_out_a_right_password() {
        let (mut verdicts, file) = (Verdicts::default(), users(&[("a", "right")]));
        verdicts.insert(&attempt("a:right", &file), true, &file);
        (0..2000).for_each(|at| verdicts.insert(&attempt(&format!("a:{at}"), &file), false, &file));
        let kept = ["a:right", "a:0", "a:1999"].map(|pair| verdicts.get(&attempt(pair, &file)));
        assert_eq!(kept, [Some(true), None, Some(false)]);
    }

    #[tokio::test]
    async fn a_first_login_overtakes_the_guesses_from_another_address_or_for_another_name() {
        let guesses: [fn(u8) -> (String, u8); 2] =
            [|at| (format!("user{at}:guess"), 2), |at| (format!("admin:{at}"), 1)];
        for guess in guesses {
            let (logins, file) = (Arc::new(Logins::default()), users(&[("a", "right")]));
            let mut calls = JoinSet::new();
            for (pair, host) in (0..50).map(guess).chain([("a:right".to_owned(), 1)]) {
                let (logins, file) = (Arc::clone(&logins), file.clone());
                calls.spawn(async move { is_right(&logins, &pair, host, &file).await });
            }
            let mut refused_first = 0;
            while !calls.join_next().await.unwrap().unwrap() {
                refused_first += 1;
            }
            assert!(refused_first < 10, "{refused_first}");
        }
    }
}
