//! The two ways to find devices.

use std::net::{Ipv4Addr, SocketAddr};
use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Instant;

use ipnet::IpNet;

use super::findings::Findings;
use crate::cli::failure::{Failure, Outcome};
use crate::cli::tools::progress::{self, Pace};
use crate::client::{Request, Settings, SourceAddresses, Target, TrafficClass, Transport};
use crate::wire::{Body, FormatError, Header, Index, Packet, TransactionNumber, Version};

fn unsendable(error: FormatError) -> Failure {
    Failure::Usage(error.to_string())
}

pub(super) async fn sweep(
    network: IpNet,
    port: u16,
    rate: NonZeroU32,
    settings: Settings,
    findings: &mut Findings,
) -> Outcome {
    let request = match settings.version {
        Version::V1_0 => Request::read([Index::SERIAL, Index::IDENTIFIER]),
        Version::V1_1 => Request::new(&Body::DiscoverRequest),
    };
    let (request, settings) = (request.map_err(unsendable)?, Arc::new(settings));
    let mut transport = Transport::open(SourceAddresses::default(), &[TrafficClass::Live])?;
    let mut transactions = transport.transactions();
    let (mut hosts, bar) = (network.hosts().peekable(), progress::bar(network.hosts().count()));
    let (mut pace, mut scratch) = (Pace::per_second(rate), Vec::new());
    loop {
        let (now, mut next_host_at) = (Instant::now(), None);
        while let Some(&host) = hosts.peek() {
            // Each address pays for its retries in advance.
            if let Err(later) = pace.take(now, 1 + u32::from(settings.retries)) {
                next_host_at = Some(later);
                break;
            }
            let target = Target {
                address: (host, port).into(),
                settings: Arc::clone(&settings),
                class: TrafficClass::Live,
            };
            transactions.submit(now, target, request.clone(), ());
            hosts.next();
        }
        while transactions.poll_failure(now).is_some() {
            bar.inc(1);
        }
        if next_host_at.is_none() && transactions.is_empty() {
            return Ok(());
        }
        transport.transmit(now, &mut transactions);
        let wake = next_host_at.into_iter().chain(transactions.next_wake()).min();
        for (route, datagram) in
            transport.receive(wake).await?.iter().flat_map(|inbox| inbox.datagrams())
        {
            if let Ok(answer) =
                transactions.handle_datagram(Instant::now(), route.peer, datagram, &mut scratch)
            {
                findings.add(route.peer, &answer.body);
                bar.inc(1);
                bar.set_message(format!("({} found)", findings.len()));
            }
        }
    }
}

pub(super) async fn broadcast(
    addresses: &[Ipv4Addr],
    ports: &[u16],
    settings: &Settings,
    findings: &mut Findings,
) -> Outcome {
    let header = Header {
        version: Version::V1_1,
        framing: settings.framing,
        number: TransactionNumber(fastrand::u16(..)),
    };
    let mut request = Vec::new();
    Packet { header, body: Body::DiscoverRequest }.format(&mut request).map_err(unsendable)?;
    let mut transport = Transport::open(SourceAddresses::default(), &[TrafficClass::Live])?;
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
