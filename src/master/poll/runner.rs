//! The poller's loop: joins it to sockets, the resolver and the clock.

use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinSet;
use tokio::time::Sleep;

use super::capacity;
use super::poller::Poller;
use crate::client::Transport;
use crate::master::readings::{Now, Readings};
use crate::master::{Fleet, WriteOrder};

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
    capacity::check(&readings.fleet_state().fleet, transport.receive_capacity());
    let mut poller = Poller::new(Instant::now(), readings, transport.transactions());
    let mut lookups = JoinSet::new();
    let mut timer = pin!(tokio::time::sleep(Duration::ZERO));
    loop {
        let now = Now::read();
        poller.advance(now);
        let errors = transport.transmit(Instant::now(), &mut poller.transactions);
        poller.telemetry.count_send_errors(errors);
        while let Some(address) = poller.names.next_lookup(now.instant) {
            lookups.spawn(async move {
                (address.resolve().await.map_err(|error| error.to_string()), address)
            });
        }
        let wake = poller.next_wake().unwrap_or(now.instant + LONGEST_SLEEP);

        tokio::select! {
            inbox = transport.receive(None) => {
                let (now, Some(inbox)) = (Now::read(), inbox?) else { continue };
                poller.telemetry.kernel_drops.increment(inbox.kernel_drops.into());
                inbox.datagrams().for_each(|(route, datagram)| poller.handle_datagram(now, route.peer, datagram));
            }
            () = wait(timer.as_mut(), now.instant, wake) => {}
            Some(Ok((found, address))) = lookups.join_next() => poller.handle_lookup(Now::read(), &address, found),
            message = messages.recv() => match message {
                Some(Message::Reload(fleet, done)) => {
                    capacity::check(&fleet, transport.receive_capacity());
                    poller.reload(Now::read(), *fleet);
                    let _ = done.send(());
                }
                Some(Message::Write(device, order)) => poller.write(Now::read(), &device, *order),
                Some(Message::Ping(done)) => drop(done.send(())),
                None => return Ok(()),
            },
        }
    }
}

/// Even if `wake` has come, the runtime gets to look at the sockets first.
async fn wait(mut timer: Pin<&mut Sleep>, now: Instant, wake: Instant) {
    if wake <= now {
        return tokio::task::yield_now().await;
    }
    if timer.deadline() != wake.into() {
        timer.as_mut().reset(wake.into());
    }
    timer.await;
}
