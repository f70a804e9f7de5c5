//! The two ways to find devices.

use std::net::{Ipv4Addr, SocketAddr};
use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Instant;

use indicatif::ProgressBar;

use super::findings::Findings;
use crate::cli::failure::{Failure, Outcome};
use crate::cli::tools::progress;
use crate::client::{self, LikelyCause, Settings, Sighting, Survey, Transport};
use crate::wire::extension::KeyNeeded;
use crate::wire::{Body, Frame, Header, Packet, TransactionNumber, Version};

struct ListSurvey<'a, Addresses> {
    addresses: Addresses,
    settings: Arc<Settings>,
    findings: &'a mut Findings,
    bar: ProgressBar,
}

impl<Addresses: Iterator<Item = SocketAddr>> Survey for ListSurvey<'_, Addresses> {
    fn next_address(&mut self, _: Instant) -> Option<(SocketAddr, Arc<Settings>)> {
        Some((self.addresses.next()?, Arc::clone(&self.settings)))
    }

    fn record(&mut self, address: SocketAddr, sighting: Sighting<'_>) {
        self.findings.add(address, sighting);
        self.bar.set_message(format!("({} found)", self.findings.len()));
        self.bar.inc(1);
    }
}

pub(super) async fn sweep(
    addresses: impl Iterator<Item = SocketAddr> + Clone,
    rate: NonZeroU32,
    settings: Settings,
    transport: Transport,
    findings: &mut Findings,
) -> Outcome {
    let bar = progress::bar(addresses.clone().count());
    let mut survey = ListSurvey { addresses, settings: Arc::new(settings), findings, bar };
    client::sweep(&mut survey, rate, transport)
        .await
        .map_err(|error| Failure::Failed(error.to_string()))
}

pub(super) async fn broadcast(
    addresses: &[Ipv4Addr],
    ports: &[u16],
    settings: &Settings,
    transport: &mut Transport,
    findings: &mut Findings,
) -> Outcome {
    let header = Header {
        version: Version::V1_1,
        framing: settings.framing,
        number: TransactionNumber(fastrand::u16(..)),
    };
    let mut request = Vec::new();
    Packet { header, body: Body::DiscoverRequest }
        .format(&mut request)
        .map_err(|error| Failure::Usage(error.to_string()))?;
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
                if let Some(KeyNeeded(name)) =
                    Frame::parse(datagram).ok().as_ref().and_then(KeyNeeded::parse)
                {
                    findings.add(
                        route.peer,
                        Sighting::NoAnswer(Some(LikelyCause::KeyNeeded(name.into()))),
                    );
                } else if let Ok(Packet { body: body @ Body::DiscoverAnswer(_), .. }) =
                    Packet::parse(datagram)
                {
                    findings.add(route.peer, Sighting::Answer(&body, None));
                }
            }
        }
    }
    Ok(())
}
