//! Each value says which agent and index it is from, so one under a wrong name gives itself away.

use std::net::{IpAddr, SocketAddr};

use fastrand::Rng;

use crate::list::Entry;
use crate::master::Device;
use crate::master::readings::{Now, Observer, Slot, Status, StatusChange};
use crate::net::Address;
use crate::wire::{Index, Value};

/// The entry that takes writes.
pub(super) const SETPOINT: Index = Index(100);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct AgentId(pub(super) u8);

impl AgentId {
    pub(super) fn address(self) -> SocketAddr {
        ([10, 0, 0, self.0], 50000).into()
    }

    pub(super) fn at(address: SocketAddr) -> Option<Self> {
        let IpAddr::V4(ip) = address.ip() else { return None };
        Some(Self(ip.octets()[3])).filter(|id| id.address() == address)
    }

    pub(super) fn position(self) -> usize {
        self.0.into()
    }

    /// Such an agent answers from another address than the one it is asked at.
    pub(super) fn is_multihomed(self) -> bool {
        self.0.is_multiple_of(5)
    }

    pub(super) fn serial(self) -> String {
        format!("agent-{}", self.0)
    }
}

/// Tells writes apart. A value that was never written has 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct WriteId(pub(super) u32);

#[derive(Clone, Copy, Debug)]
pub(super) struct Origin {
    pub(super) agent: AgentId,
    pub(super) index: Index,
    pub(super) write: WriteId,
}

impl Origin {
    pub(super) fn to_value(self) -> Value<'static> {
        let ([i, j], [a, b, c, d]) = (self.index.0.to_be_bytes(), self.write.0.to_be_bytes());
        i64::from_be_bytes([0, self.agent.0, i, j, a, b, c, d]).into()
    }

    pub(super) fn of(value: &Value<'_>) -> Self {
        let number = value.as_i64().unwrap_or_else(|| panic!("no entry has the value {value}"));
        let [_, agent, i, j, write @ ..] = number.to_be_bytes();
        let (index, write) = (u16::from_be_bytes([i, j]), u32::from_be_bytes(write));
        Self { agent: AgentId(agent), index: Index(index), write: WriteId(write) }
    }
}

/// A list with some of the entries there are. They have one type, so that any answer fits any
/// request of its length. For an `agent`, it has that agent's values.
pub(super) fn any_list(random: &mut Rng, agent: Option<AgentId>) -> String {
    let share = if agent.is_some() { 0.9 } else { random.f64() };
    let entry = |index: u16| {
        let origin = agent.map(|agent| Origin { agent, index: Index(index), write: WriteId(0) });
        let value = origin.map(|origin| format!("value = {}", origin.to_value()));
        format!(
            "[[entry]]\nindex = {index}\nname = 'v{index}'\ntype = 'long'\naccess = 'read-write'\n{}\n",
            value.unwrap_or_default()
        )
    };
    let is_listed = |&index: &u16| random.f64() < if index == SETPOINT.0 { 0.9 } else { share };
    (100..130).filter(is_listed).map(entry).collect()
}

/// Checks all that the master has for a device at `agent`. Says how many values that was.
pub(super) fn check_status(agent: AgentId, status: &Status) -> u64 {
    let serial = &*status.identity.serial;
    assert!(serial.is_empty() || serial == agent.serial(), "{agent:?} has the serial {serial}");
    for (entry, slot) in status.list.entries().iter().zip(&status.values) {
        check_slot(agent, entry, slot);
    }
    status.values.iter().flatten().count() as u64
}

fn check_slot(agent: AgentId, entry: &Entry, slot: &Slot) {
    if let Ok(origin) = slot.as_ref().map(Origin::of) {
        let (found, expected) = ((origin.agent, origin.index), (agent, entry.index()));
        assert_eq!(found, expected, "a value stands under a wrong name");
    }
}

/// Checks each value as it is recorded, however soon the next replaces it.
pub(super) struct ValueChecker;

impl Observer for ValueChecker {
    fn observe(&self, _: Now, device: &Device, change: StatusChange<'_>) {
        if let StatusChange::Entry(list, position, slot) = change {
            let Some(&Address::Ip(address)) = device.address() else { panic!("it is polled") };
            check_slot(AgentId::at(address).unwrap(), list.at(position), slot);
        }
    }
}
