//! The two ways to find devices.

use std::net::{Ipv4Addr, SocketAddr};
use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Instant;

use ipnet::IpNet;

use super::findings::Findings;
use crate::cli::failure::{Failure, Outcome};
use crate::cli::tools::progress::{self, Pace};
use crate::client::{Answer, Payload, Request, Settings, Target, TrafficClass, Transport};
use crate::wire::{
    Body, Elements, FormatError, Header, Index, Packet, Reading, TransactionNumber, Value, Version,
};

fn unsendable(error: FormatError) -> Failure {
    Failure::Usage(error.to_string())
}

/// What a request of a sweep asks for.
enum Question {
    Identity,
    /// One of the two holds a colon, so each is asked for alone.
    Serial,
    Identifier {
        serial: Reading<'static>,
    },
}

pub(super) async fn sweep(
    network: IpNet,
    port: u16,
    rate: NonZeroU32,
    settings: Settings,
    mut transport: Transport,
    findings: &mut Findings,
) -> Outcome {
    let request = match settings.version {
        Version::V1_0 => Request::read([Index::SERIAL, Index::IDENTIFIER]),
        Version::V1_1 => Request::new(&Body::DiscoverRequest),
    };
    let (request, settings) = (request.map_err(unsendable)?, Arc::new(settings));
    let target =
        |address| Target { address, settings: Arc::clone(&settings), class: TrafficClass::Live };
    let mut transactions = transport.transactions();
    let (mut hosts, bar) = (network.hosts().peekable(), progress::bar(network.hosts().count()));
    let (mut pace, mut scratch) = (Pace::per_second(rate), Vec::new());
    loop {
        let (now, mut next_host_at) = (Instant::now(), None);
        while transactions.poll_failure(now).is_some() {
            bar.inc(1);
        }
        // Datagrams that the send buffer has held back go first.
        transport.transmit(now, &mut transactions);
        while !transactions.is_paused(TrafficClass::Live)
            && let Some(&host) = hosts.peek()
        {
            // Each address pays for its retries in advance.
            if let Err(later) = pace.take(now, 1 + u32::from(settings.retries)) {
                next_host_at = Some(later);
                break;
            }
            transactions.submit(
                now,
                target((host, port).into()),
                request.clone(),
                Question::Identity,
            );
            hosts.next();
        }
        if hosts.peek().is_none() && transactions.is_empty() {
            return Ok(());
        }
        transport.transmit(now, &mut transactions);
        let wake = next_host_at.into_iter().chain(transactions.next_wake()).min();
        let Some(inbox) = transport.receive(wake).await? else { continue };
        for (route, datagram) in inbox.datagrams() {
            let (now, peer) = (Instant::now(), route.peer);
            let Ok(answer) = transactions.handle_datagram(now, peer, datagram, &mut scratch) else {
                continue;
            };
            match record(peer, answer, findings) {
                Some((index, question)) => {
                    let request = Request::read([index]).map_err(unsendable)?;
                    transactions.submit(now, target(peer), request, question);
                }
                None => {
                    bar.inc(1);
                    bar.set_message(format!("({} found)", findings.len()));
                }
            }
        }
    }
}

/// Adds the device to `findings`, or says what to ask it next.
fn record(
    peer: SocketAddr,
    answer: Answer<'_, Question>,
    findings: &mut Findings,
) -> Option<(Index, Question)> {
    match (answer.tag, answer.body) {
        (_, Payload::Ambiguous) => return Some((Index::SERIAL, Question::Serial)),
        (Question::Serial, Payload::Body(Body::ReadAnswer(items))) => {
            let serial = items[0].clone().map(Value::into_owned);
            return Some((Index::IDENTIFIER, Question::Identifier { serial }));
        }
        (Question::Identifier { serial }, Payload::Body(Body::ReadAnswer(items))) => {
            findings.add(peer, &Body::ReadAnswer(Elements::pair(serial, items[0].clone())));
        }
        (_, Payload::Body(body)) => findings.add(peer, &body),
        (_, Payload::CatalogPage(_) | Payload::LongRead(_)) => {}
    }
    None
}

pub(super) async fn broadcast(
    addresses: &[Ipv4Addr],
    ports: &[u16],
    settings: &Settings,
    mut transport: Transport,
    findings: &mut Findings,
) -> Outcome {
    let header = Header {
        version: Version::V1_1,
        framing: settings.framing,
        number: TransactionNumber(fastrand::u16(..)),
    };
    let mut request = Vec::new();
    Packet { header, body: Body::DiscoverRequest }.format(&mut request).map_err(unsendable)?;
    for _ in 0..=settings.retries {
        for target in addresses
            .iter()
            .flat_map(|&address| ports.iter().map(move |&port| SocketAddr::from((address, port))))
        {
            transport.broadcast(target, &request).map_err(|cause| {
                Failure::Failed(format!("cannot broadcast to {target}: {cause}"))
            })?;
        }
        let deadline = Instant::now() + settings.timeout;
        while Instant::now() < deadline
            && let Some(inbox) = transport.receive(Some(deadline)).await?
        {
            for (route, datagram) in inbox.datagrams() {
                // The vendor's library ties no discovery answer to a number.
                if let Ok(Packet { body: body @ Body::DiscoverAnswer(_), .. }) =
                    Packet::parse(datagram)
                {
                    findings.add(route.peer, &body);
                }
            }
        }
    }
    Ok(())
}
