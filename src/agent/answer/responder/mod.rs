//! From a datagram to its answer: who is let in, in clear or in a session.

#[cfg(test)]
mod tests;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use super::interpreter::{Admitted, Interpreter, Outcome, PendingAnswer};
use super::rate_limit::RateLimiter;
use super::{DropReason, Keys, Requester, Rules};
use crate::agent::state::Device;
use crate::secure::{self, Accepted, Acceptor, Rejection};
use crate::wire::extension::KeyNeeded;
use crate::wire::{Code, Direction, Frame};

pub(crate) struct Responder {
    interpreter: Interpreter,
    acceptor: Acceptor,
    /// Apart, so that nobody can use up the allowance of a key's holder by forging its address.
    clear_limiter: RateLimiter,
    session_limiter: RateLimiter,
    /// Holds what has been deciphered.
    scratch: Vec<u8>,
}

#[derive(Clone, Copy)]
pub(crate) struct Request<'a> {
    pub(crate) now: Instant,
    pub(crate) sender: SocketAddr,
    pub(crate) datagram: &'a [u8],
}

impl Responder {
    pub(crate) fn new(rules: Arc<Rules>, keys: Keys, now: Instant) -> Self {
        let mut responder = Self {
            interpreter: Interpreter::new(rules, now),
            acceptor: Acceptor::default(),
            clear_limiter: RateLimiter::default(),
            session_limiter: RateLimiter::default(),
            scratch: Vec::new(),
        };
        responder.set_keys(keys);
        responder
    }

    pub(crate) fn set_keys(&mut self, Keys { device, xtea }: Keys) {
        self.acceptor.set_keys(device);
        self.interpreter.xtea_key = xtea;
    }

    /// Appends the answer to `out`, if there is one yet. A datagram that is dropped for want of a
    /// key or a session gets a hint in its place.
    pub(crate) fn respond(
        &mut self,
        device: &impl Device,
        request: Request<'_>,
        out: &mut Vec<u8>,
    ) -> Result<Outcome, DropReason> {
        self.interpreter.counters.received.increment();
        if !self.interpreter.rules.may_read(request.sender.ip()) {
            return Err(DropReason::NotAllowed);
        }
        let start = out.len();
        let outcome = if secure::is_keyed(request.datagram) {
            self.respond_keyed(device, request, out)
        } else {
            self.respond_in_clear(device, request, out)
        };
        if let Err(reason) = outcome {
            let counters = &mut self.interpreter.counters;
            if out.len() > start {
                counters.sent.increment();
            }
            if let DropReason::Malformed(_)
            | DropReason::NotRequest
            | DropReason::Rejected(Rejection::Malformed | Rejection::Forged) = reason
            {
                counters.failed.increment();
            }
        }
        outcome
    }

    /// Appends the answer to a write, given a code for each of its values. If one has none,
    /// neither the write nor a repeat of it is answered.
    pub(crate) fn answer_write(
        &mut self,
        now: Instant,
        pending: PendingAnswer,
        codes: impl IntoIterator<Item = Option<Code>>,
        out: &mut Vec<u8>,
    ) {
        let session = pending.requester.session();
        let answer = |out: &mut Vec<u8>| self.interpreter.answer_write(now, pending, codes, out);
        match session {
            Some(request) => self.acceptor.seal(now, request, out, answer),
            None => answer(out),
        }
    }

    /// Treats a write that has not been applied as lost on its way, so that a repeat is a new one.
    pub(crate) fn abandon_write(&mut self, pending: PendingAnswer) {
        pending.ticket.into_iter().for_each(|ticket| self.interpreter.replays.forget(ticket));
    }

    /// In place of the random one, for a test that must repeat exactly.
    #[cfg(test)]
    pub(crate) fn set_run(&mut self, run: crate::wire::extension::Run) {
        self.interpreter.run = run;
    }

    #[cfg(test)]
    pub(crate) fn remembered_writes(&self) -> usize {
        self.interpreter.replays.len()
    }

    #[cfg(test)]
    pub(crate) fn sessions(&self) -> usize {
        self.acceptor.sessions()
    }

    fn respond_in_clear(
        &mut self,
        device: &impl Device,
        Request { now, sender, datagram }: Request<'_>,
        out: &mut Vec<u8>,
    ) -> Result<Outcome, DropReason> {
        let Self { interpreter, acceptor, clear_limiter, scratch, .. } = self;
        let limit = interpreter.rules.rate_limit;
        clear_limiter.within_limit(now, sender.ip(), limit, out, |out| {
            if interpreter.rules.may_use_clear(sender.ip()) {
                let request =
                    Admitted { now, requester: Requester::Address(sender), packet: datagram };
                return interpreter.interpret(device, request, scratch, out);
            }
            let frame = Frame::parse(datagram)?;
            if frame.direction == Direction::Answer {
                return Err(DropReason::NotRequest);
            }
            acceptor.name().into_iter().for_each(|name| KeyNeeded::write(name, &frame, out));
            Err(DropReason::KeyNeeded)
        })
    }

    fn respond_keyed(
        &mut self,
        device: &impl Device,
        Request { now, sender, datagram }: Request<'_>,
        out: &mut Vec<u8>,
    ) -> Result<Outcome, DropReason> {
        let Self { interpreter, acceptor, session_limiter, scratch, .. } = self;
        let Accepted::Request(opened, packet) = acceptor.accept(now, datagram, scratch, out)?
        else {
            interpreter.counters.sent.increment();
            return Ok(Outcome::Answered);
        };
        let limit = interpreter.rules.rate_limit;
        let request = Admitted { now, requester: Requester::Keyed(sender, opened), packet };
        let mut answer = |out: &mut Vec<u8>| {
            if !opened.is_replay {
                acceptor.take(now, opened);
            }
            let outcome = acceptor.seal(now, opened, out, |out| {
                interpreter.interpret(device, request, &mut Vec::new(), out)
            });
            if let Ok(Outcome::Write(..)) = outcome {
                acceptor.hold_for_write(now, opened);
            }
            outcome
        };
        // Anyone can send a replay. At most it gets a write's answer again, which is the shorter.
        if opened.is_replay {
            return answer(out);
        }
        session_limiter.within_limit(now, sender.ip(), limit, out, answer)
    }
}
