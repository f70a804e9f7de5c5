//! Decides on logins, at a cost that guessing cannot drive up.
//!
//! One password is hashed at a time, on another thread. Addresses take turns at that, and so do
//! the names from one address, which may be a proxy's. A password that has a verdict waits for nothing.

use std::net::IpAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::time::Instant;

use hyper::StatusCode;
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::attempt::{Attempt, Verdicts};
use super::users::Users;
use crate::http::connection::Connection;
use crate::http::message::{Request, Response, authorization, message, unauthorized};
use crate::process::queues::Queues;
use crate::process::throttle::LogThrottle;
use crate::text::Printable;

const CHALLENGE: &str = r#"Basic realm="marathontp", charset="UTF-8""#;
/// The pause after a wrong password, in hashing times. It leaves guessers a quarter of a core.
const PAUSE: u32 = 3;
/// Of one address, after a wrong password. More could take up all the server's connections.
const MAX_WAITING: usize = 32;

#[derive(Default)]
pub(in crate::http) struct Logins {
    verdicts: Arc<Mutex<Verdicts>>,
    names: Queues<(IpAddr, Vec<u8>)>,
    addresses: Queues<IpAddr>,
    pub(super) hasher: Arc<tokio::sync::Mutex<()>>,
    /// The addresses of the requests that wait for a verdict.
    waiting: Mutex<Vec<Weak<IpAddr>>>,
    was_last_wrong: Arc<AtomicBool>,
    log: Mutex<LogThrottle>,
}

impl Logins {
    /// `None` if `request` has the password of one of `users`.
    pub(in crate::http) async fn refusal(
        &self,
        users: &Users,
        request: &Request,
    ) -> Option<Response> {
        let attempt = authorization(request, "Basic").and_then(|text| Attempt::decode(text, users));
        let peer = request.extensions().get().map(Connection::peer);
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
            // A name that nobody has may be a password in the wrong field.
            let name = String::from_utf8_lossy(&attempt.name);
            let user = if attempt.is_known_user { &name } else { "an unknown user" };
            tracing::warn!("refused a login from {peer} as {}{skipped}", Printable(user));
        }
        Some(unauthorized(CHALLENGE, "the user or the password is wrong"))
    }

    /// If so, `peer` counts as waiting until it is dropped.
    fn may_wait(&self, peer: &Arc<IpAddr>) -> bool {
        let mut waiting = self.waiting.lock();
        waiting.retain(|other| other.strong_count() > 0);
        let own = waiting.iter().filter_map(Weak::upgrade).filter(|other| other == peer).count();
        waiting.push(Arc::downgrade(peer));
        own < MAX_WAITING || !self.was_last_wrong.load(Ordering::Relaxed)
    }

    pub(super) async fn is_right(
        &self,
        attempt: &Arc<Attempt>,
        peer: IpAddr,
        users: &Users,
    ) -> bool {
        let known = || self.verdicts.lock().get(attempt);
        if let Some(is_right) = known() {
            return is_right;
        }
        let _name_turn = self.names.turn((peer, attempt.name.clone())).await;
        // A scraper sends the same login on many connections at once.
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
