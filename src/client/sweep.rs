//! Asks many addresses, at a polite rate, whether a device is there.

use std::net::SocketAddr;
use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{
    Answer, Error, LikelyCause, NoAnswer, Pace, Payload, Request, Session, Settings, Target,
    TrafficClass, Transactions, Transport,
};
use crate::wire::{Body, Elements, FormatError, Index, Reading, Value, Version};

/// Datagrams a second, retries included.
pub(crate) const SWEEP_RATE: NonZeroU32 = NonZeroU32::new(200).unwrap();
const PRUNE_EVERY: Duration = Duration::from_secs(60);

/// Says whom a sweep asks, and learns what came of it.
pub(crate) trait Survey {
    /// The sweep ends when there is none, and no request is open.
    fn next_address(&mut self, now: Instant) -> Option<(SocketAddr, Arc<Settings>)>;

    /// Called once for each address.
    fn record(&mut self, address: SocketAddr, sighting: Sighting<'_>);
}

pub(crate) enum Sighting<'a> {
    /// With whatever was noticed, such as that a key is needed.
    NoAnswer(Option<LikelyCause>),
    /// The answer to a discovery, or to a read of serial and identifier. In a sweep with a key,
    /// the device has proved that it has the key for this name.
    Answer(&'a Body<'a>, Option<Arc<str>>),
}

impl Settings {
    pub(crate) fn for_sweep(&self) -> Self {
        Self {
            // Most addresses are silent, and backing off would only take longer.
            longest_timeout: self.timeout,
            // An answer from elsewhere would stand for an address that has no device.
            accept_any_source: false,
            ..self.clone()
        }
    }
}

/// What a request asks for.
enum Question {
    Identity,
    /// One of the two holds a colon, so each is asked for alone.
    Serial,
    Identifier {
        serial: Reading<'static>,
    },
}

impl Question {
    fn request(&self, version: Version) -> Result<Request, FormatError> {
        match (self, version) {
            (Self::Identity, Version::V1_0) => Request::read([Index::SERIAL, Index::IDENTIFIER]),
            (Self::Identity, Version::V1_1) => Request::new(&Body::DiscoverRequest),
            (Self::Serial, _) => Request::read([Index::SERIAL]),
            (Self::Identifier { .. }, _) => Request::read([Index::IDENTIFIER]),
        }
    }
}

struct Inquiry {
    target: Target,
    question: Question,
}

pub(crate) async fn sweep(
    survey: &mut impl Survey,
    rate: NonZeroU32,
    mut transport: Transport,
) -> Result<(), Error> {
    let mut transactions = transport.transactions::<Inquiry>();
    let (mut pace, mut scratch, mut pruned) = (Pace::per_second(rate), Vec::new(), Instant::now());
    let mut upcoming = None;
    loop {
        let (now, mut next_address_at) = (Instant::now(), None);
        while let Some((inquiry, failure)) = transactions.poll_failure(now) {
            if let Some(further) = record_failure(now, inquiry, failure, survey) {
                further.submit(now, &mut transactions)?;
            }
        }
        if now >= pruned + PRUNE_EVERY {
            pruned = now;
            transactions.prune(now);
        }
        // Datagrams that the send buffer has held back go first.
        transport.transmit(now, &mut transactions);
        while let Some((address, settings)) = upcoming.take().or_else(|| survey.next_address(now)) {
            // Each address pays for its retries in advance.
            let may_go = !transactions.is_paused(TrafficClass::Live)
                && pace
                    .take(now, 1 + u32::from(settings.retries))
                    .map_err(|later| next_address_at = Some(later))
                    .is_ok();
            if !may_go {
                upcoming = Some((address, settings));
                break;
            }
            // No device has the key for an empty name, so each says which name is its own.
            let session = Session::new(now, &Arc::default(), &settings);
            let target = Target { address, settings, class: TrafficClass::Live, session };
            Inquiry { target, question: Question::Identity }.submit(now, &mut transactions)?;
        }
        if upcoming.is_none() && transactions.is_empty() {
            return Ok(());
        }
        transport.transmit(now, &mut transactions);
        let wake = next_address_at.into_iter().chain(transactions.next_wake()).min();
        let Some(inbox) = transport.receive(wake).await? else { continue };
        for (route, datagram) in inbox.datagrams() {
            let now = Instant::now();
            if let Ok(Some(answer)) =
                transactions.handle_datagram(now, route.peer, datagram, &mut scratch)
                && let Some(further) = record(answer, survey)
            {
                further.submit(now, &mut transactions)?;
            }
        }
    }
}

impl Inquiry {
    fn submit(
        self,
        now: Instant,
        transactions: &mut Transactions<Self>,
    ) -> Result<(), FormatError> {
        let request = self.question.request(self.target.settings.version)?;
        transactions.submit(now, self.target.clone(), request, self);
        Ok(())
    }
}

/// Tells `survey` of the device, or says what to ask it next.
fn record(answer: Answer<'_, Inquiry>, survey: &mut impl Survey) -> Option<Inquiry> {
    let Inquiry { target, question } = answer.tag;
    let key_name = target.session.as_ref().map(Session::name);
    match (question, answer.body) {
        (Question::Identity, Payload::Ambiguous) => {
            return Some(Inquiry { target, question: Question::Serial });
        }
        (Question::Serial, Payload::Body(Body::ReadAnswer(items))) => {
            let serial = items[0].clone().map(Value::into_owned);
            return Some(Inquiry { target, question: Question::Identifier { serial } });
        }
        (Question::Identifier { serial }, Payload::Body(Body::ReadAnswer(items))) => {
            let identity = Body::ReadAnswer(Elements::pair(serial, items[0].clone()));
            survey.record(target.address, Sighting::Answer(&identity, key_name));
        }
        (_, Payload::Body(body)) => {
            survey.record(target.address, Sighting::Answer(&body, key_name))
        }
        _ => survey.record(target.address, Sighting::NoAnswer(None)),
    }
    None
}

/// As [`record`].
fn record_failure(
    now: Instant,
    inquiry: Inquiry,
    failure: NoAnswer,
    survey: &mut impl Survey,
) -> Option<Inquiry> {
    match failure.likely_cause {
        Some(LikelyCause::WrongKey { expected, claimed })
            if expected.is_empty() && !claimed.is_empty() =>
        {
            let session = Session::new(now, &claimed, &inquiry.target.settings);
            Some(Inquiry { target: Target { session, ..inquiry.target }, ..inquiry })
        }
        cause => {
            survey.record(failure.address, Sighting::NoAnswer(cause));
            None
        }
    }
}
