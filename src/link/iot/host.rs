//! The master's end of IoT Protocol.

use std::time::Instant;

use super::message::{BufferSize, DEVICE_HEADER, Id, KEY_HEADER, LABEL, Message, Method, PROTOCOL};
use super::peer::{Peer, Resizing};
use crate::link::listen::{Host, LoginError, PendingWrite, Unlisted};
use crate::link::outgoing::Outgoing;
use crate::link::session::{Ended, Session};
use crate::link::text;
use crate::master::readings::{FleetState, Update};
use crate::master::{Device, Endpoint, Fleet, WriteOrder, WriteOutcome};
use crate::net::TlsServer;
use crate::wire::{Code, NoValue};

pub(crate) struct IotHost {
    peer: Peer,
    /// To ask for once the device has logged in, as the login may need the initial size.
    wanted_size: Option<BufferSize>,
    pending_write: PendingWrite<Option<Id>>,
}

impl Session for IotHost {
    type Event = Message;

    fn handle_input(&mut self, now: Instant, input: &mut &[u8]) -> Result<Option<Message>, Ended> {
        match self.peer.handle_input(now, input)? {
            Some(response) if response.method == Method::Response => {
                let no_code =
                    || WriteOutcome::Unconfirmed("the device's answer is no code".to_owned());
                self.pending_write.settle(
                    &response.id,
                    response.code().map_or_else(no_code, WriteOutcome::Answered),
                );
                Ok(None)
            }
            message => Ok(message),
        }
    }

    fn deadline(&self) -> Option<Instant> {
        self.peer.deadline().into_iter().chain(self.pending_write.deadline()).min()
    }

    fn handle_timeout(&mut self, now: Instant) -> Result<(), Ended> {
        self.pending_write.expire(now, &mut self.peer.outgoing);
        self.peer.handle_timeout(now)
    }

    fn withdraw_stale(&mut self, now: Instant) -> bool {
        self.pending_write.withdraw_stale(now, &mut self.peer.outgoing)
    }

    fn outgoing(&mut self) -> &mut Outgoing {
        &mut self.peer.outgoing
    }
}

impl Host for IotHost {
    const PROTOCOL: &'static str = PROTOCOL;
    const LABEL: &'static str = LABEL;

    fn open(now: Instant, fleet: &Fleet) -> Option<(Self, Option<TlsServer>)> {
        let settings = fleet.links.iot.as_ref()?;
        let resizing = if settings.adopt_buffer_size { Resizing::Adopt } else { Resizing::Decline };
        let host = Self {
            peer: Peer::new(now, settings.keep_alive, resizing),
            wanted_size: settings.buffer_size.map(BufferSize),
            pending_write: PendingWrite::NONE,
        };
        Some((host, settings.tls.clone()))
    }

    fn identify<'r>(
        first: &Message,
        fleet_state: &'r FleetState,
    ) -> Result<&'r Device, LoginError> {
        let (Some(name), Some(offered)) = (first.header(DEVICE_HEADER), first.header(KEY_HEADER))
        else {
            return Err(LoginError::NoLogin);
        };
        let index = str::from_utf8(name).ok().and_then(|name| fleet_state.find(name));
        let shown = || format!("`{:.80}`", String::from_utf8_lossy(name));
        match index.map(|index| fleet_state.device(index)) {
            Some(device @ Device { endpoint: Endpoint::Iot { key }, .. })
                if key.matches(offered) =>
            {
                Ok(device)
            }
            Some(Device { endpoint: Endpoint::Iot { .. }, .. }) => {
                Err(LoginError::WrongKey(shown()))
            }
            _ => Err(LoginError::UnknownDevice(shown())),
        }
    }

    /// The same answer for every cause, so that it does not tell which names there are.
    fn refuse(&mut self, first: &Message, _: &LoginError) {
        self.peer.answer(first.answer_id(), Code::REFUSED);
    }

    fn apply(
        &mut self,
        _: Instant,
        message: Message,
        update: &mut Update<'_>,
    ) -> Result<(), Unlisted> {
        let applied = set_value(&message, update);
        // First, so that a device that waits for the login's answer has the new size by then.
        if let Some(size) = self.wanted_size.take() {
            self.peer.ask_for_size(size);
        }
        self.peer.answer(message.answer_id(), *applied.as_ref().unwrap_or(&Code::NOT_FOUND));
        applied.map(drop)
    }

    fn is_ready_to_write(&self) -> bool {
        self.pending_write.deadline().is_none()
    }

    fn abort_write(&mut self, reason: &str) {
        self.pending_write.abort(reason, &mut self.peer.outgoing);
    }

    fn write(&mut self, now: Instant, order: WriteOrder) {
        let body = order.value.to_string().into();
        let request = Message::for_entry(Method::Request, &order.entry, Some(body));
        let sent = match self.peer.is_awaiting_size() {
            true => Err("the device has not yet agreed on the buffer size".to_owned()),
            false => self.peer.send_revocable(request).map_err(|error| error.to_string()),
        };
        match sent {
            Ok(id) => self.pending_write = PendingWrite::new(now, Some(id), order),
            Err(reason) => drop(order.done.send(WriteOutcome::NotSent(reason))),
        }
    }
}

fn set_value(message: &Message, update: &mut Update<'_>) -> Result<Code, Unlisted> {
    // A login and nothing else.
    if message.body.is_none() && message.path.as_deref().is_none_or(|path| path == b"/") {
        return Ok(Code::OK);
    }
    let listed = message.entry(&update.status.layout.list);
    let (position, entry) = listed.ok_or_else(|| Unlisted(message.shown_path()))?;
    let (reading, code) = match message.body.as_deref().map(|body| text::parse(entry.ty(), body)) {
        Some(Ok(value)) => (Ok(value), Code::OK),
        Some(Err(error)) => (Err(NoValue::Invalid(entry.ty(), error)), Code::REFUSED),
        // It may be meant as a read, which must not clear the value.
        None if message.method == Method::Request => return Ok(Code::REFUSED),
        None => (Err(NoValue::Code(Code::NOT_FOUND)), Code::OK),
    };
    update.set(position, reading.map_err(Into::into));
    Ok(code)
}
