//! Someone who sees every datagram of a session, and repeats, holds back, changes and forges them.
//!
//! Beyond what a real one could, it knows the packet inside each request.

use std::sync::Arc;
use std::time::Instant;

use fastrand::Rng;

use super::device::{CatalogSize, Hardware, Model};
use super::fleet::any_agent;
use super::network::Datagram;
use super::timeline::any_millis;
use super::values::{AgentId, any_agent_list};
use crate::agent::{Keys, Request, Responder, Table, respond_in_memory};
use crate::list::ExchangeList;
use crate::wire::extension::Run;

const REMEMBERED: usize = 500;
/// On a sound network the true datagram has arrived by then.
const SOONEST_MILLIS: u64 = 10;
/// Its values pass for no true agent's.
const IMPOSTOR: Hardware =
    Hardware { agent: AgentId(200), number: 0, model: Model::Pump, catalog: CatalogSize::Usual };

pub(super) struct Attacker {
    random: Rng,
    recorded: Vec<Datagram>,
    impostor: (Responder, Table),
}

impl Attacker {
    pub(super) fn new(now: Instant, mut random: Rng) -> Self {
        let list = ExchangeList::parse("", &any_agent_list(&mut random, IMPOSTOR)).unwrap();
        let table = Table::new(Arc::new(list), IMPOSTOR.serial(), now);
        let mut responder = Responder::new(Arc::default(), Keys::default(), now);
        responder.set_run(Run(random.i64(0..)));
        Self { random, recorded: Vec::new(), impostor: (responder, table) }
    }

    /// A datagram to inject, and when it arrives.
    pub(super) fn react(&mut self, now: Instant, seen: &Datagram) -> Option<(Instant, Datagram)> {
        // Most attacks go for writes, which are few.
        if self.random.u8(..if seen.written_value().is_some() { 1 } else { 8 }) > 0 {
            return None;
        }
        if self.recorded.len() == REMEMBERED {
            self.recorded.swap_remove(self.random.usize(..REMEMBERED));
        }
        self.recorded.push(seen.clone());
        let old = self.random.choice(&self.recorded)?.clone();
        let (mut forged, mut delay) = (seen.clone(), 0..5);
        let token = &seen.bytes[1..5];
        let reply = |bytes| Datagram { from: seen.to, to: seen.from, bytes, request: None };
        match self.random.u8(..10) {
            0 => delay = SOONEST_MILLIS..100,
            1 => delay = SOONEST_MILLIS..200_000,
            2 => (forged, delay) = (old, SOONEST_MILLIS..100),
            3 => {
                forged.from.set_port(self.random.u16(..));
                delay = SOONEST_MILLIS..3000;
            }
            4 => {
                let other = any_agent(&mut self.random);
                forged.to = Some(other.address()).filter(|&other| other != seen.to)?;
            }
            5 => forged.bytes[self.random.usize(..seen.bytes.len())] ^= self.random.u8(1..),
            6 => forged = reply([&old.bytes[..1], token, &old.bytes[5..]].concat()),
            7 => forged = reply([&[self.random.u8(0xF6..=0xF7)], token].concat()),
            8 => forged = reply(self.answer_in_clear(now, seen)?),
            _ => {
                forged.bytes = seen.request.clone()?;
                AgentId::at(seen.to).filter(|agent| agent.is_keyed())?;
            }
        }
        Some((now + any_millis(&mut self.random, delay), forged))
    }

    fn answer_in_clear(&mut self, now: Instant, seen: &Datagram) -> Option<Vec<u8>> {
        let request = Request { now, sender: seen.from, datagram: seen.request.as_ref()? };
        let ((responder, table), mut answer) = (&mut self.impostor, Vec::new());
        respond_in_memory(responder, table, request, &mut answer).ok()?;
        Some(answer)
    }
}
