//! The poller's loop: joins it to sockets, the resolver and the clock.

use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinSet;

use super::poller::Poller;
use crate::client::{RESERVATION_TIME, Transport};
use crate::master::readings::{Now, Readings};
use crate::master::{Fleet, WriteOrder};

/// Each lookup takes a thread.
const LOOKUPS_AT_ONCE: usize = 16;
const LONGEST_SLEEP: Duration = Duration::from_secs(3600);

pub(in crate::master) enum Message {
    Reload(Box<Fleet>, oneshot::Sender<()>),
    Write(Arc<str>, Box<WriteOrder>),
    Ping(oneshot::Sender<()>),
}

/// Polls until `messages` closes.
pub(in crate::master) async fn run(
    mut transport: Transport,
    readings: Arc<Readings>,
    mut messages: mpsc::Receiver<Message>,
) -> io::Result<()> {
    check_receive_buffer(&readings.fleet_state().fleet, transport.receive_capacity());
    let mut poller = Poller::new(Instant::now(), readings, transport.transactions());
    let mut lookups = JoinSet::new();
    let mut timer = pin!(tokio::time::sleep(Duration::ZERO));
    loop {
        let now = Now::read();
        poller.advance(now);
        transport.transmit(Instant::now(), &mut poller.transactions);
        while lookups.len() < LOOKUPS_AT_ONCE
            && let Some(address) = poller.names.next_lookup()
        {
            lookups.spawn(async move {
                (address.resolve().await.map_err(|error| error.to_string()), address)
            });
        }
        let wake = poller.next_wake().unwrap_or(now.instant + LONGEST_SLEEP).into();
        if timer.deadline() != wake {
            timer.as_mut().reset(wake);
        }

        tokio::select! {
            inbox = transport.receive(None) => {
                let (now, Some(inbox)) = (Now::read(), inbox?) else { continue };
                poller.telemetry.kernel_drops.increment(inbox.kernel_drops.into());
                inbox.datagrams().for_each(|(route, datagram)| poller.handle_datagram(now, route.peer, datagram));
            }
            () = &mut timer => {}
            Some(Ok((found, address))) = lookups.join_next() => poller.handle_lookup(Now::read(), &address, found),
            message = messages.recv() => match message {
                Some(Message::Reload(fleet, done)) => {
                    poller.reload(Now::read(), *fleet);
                    let _ = done.send(());
                }
                Some(Message::Write(device, order)) => poller.write(Instant::now(), &device, *order),
                Some(Message::Ping(done)) => drop(done.send(())),
                None => return Ok(()),
            },
        }
    }
}

fn check_receive_buffer(fleet: &Fleet, capacity: usize) {
    let polled = fleet.devices.iter().filter(|device| device.address().is_some());
    let reservations: f64 =
        polled.map(|device| RESERVATION_TIME.div_duration_f64(device.profile.interval)).sum();
    if reservations * 2.0 > capacity as f64 {
        tracing::warn!(
            "the receive buffer holds {capacity} answers, which may slow this fleet's polls: raise net.core.rmem_max to 4194304"
        );
    }
}
