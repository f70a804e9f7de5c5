//! The master's side of a dialled-in device's connection.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use tokio::sync::{mpsc, oneshot};

use crate::master::WriteOrder;

/// Longer than an agent's longest pause before it dials again.
const SHORT_LIFE: Duration = Duration::from_secs(90);
/// A device that redials before the master has missed it makes one takeover, and rarely two.
const TAKEOVERS_OF_RIVALS: u8 = 3;

pub(super) type WriteQueue = mpsc::Sender<Box<WriteOrder>>;

/// Dropping it ends the connection.
pub(super) struct Connection {
    pub(super) peer: SocketAddr,
    pub(super) write_queue: WriteQueue,
    since: Instant,
    /// How many open connections in a row were replaced, each soon after the last, to get to this.
    takeovers: u8,
    /// Its sender sees this go at once, whatever the write queue holds and whoever has a clone.
    _keep_open: oneshot::Receiver<Infallible>,
}

impl Connection {
    pub(super) fn new(
        now: Instant,
        peer: SocketAddr,
        write_queue: WriteQueue,
        keep_open: oneshot::Receiver<Infallible>,
    ) -> Self {
        Self { peer, write_queue, since: now, takeovers: 0, _keep_open: keep_open }
    }

    /// Ends `previous`. Gives its peer, if that seems to be another device with the same name: two
    /// such devices keep throwing each other out.
    pub(super) fn take_over_from(&mut self, previous: Self) -> Option<SocketAddr> {
        if previous.write_queue.is_closed() {
            return None;
        }
        let was_short = self.since < previous.since + SHORT_LIFE;
        self.takeovers = if was_short { previous.takeovers.saturating_add(1) } else { 1 };
        (self.takeovers >= TAKEOVERS_OF_RIVALS).then_some(previous.peer)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The ports of the rivals that are reported, when port N connects at the Nth of `seconds`.
    fn rivals(seconds: &[u64], stay_open: bool) -> Vec<u16> {
        let (start, mut open, mut rivals) = (Instant::now(), Vec::new(), Vec::new());
        let mut current = None;
        for (&second, port) in seconds.iter().zip(1..) {
            let (now, (queue, writes)) = (start + Duration::from_secs(second), mpsc::channel(1));
            open.extend(stay_open.then_some(writes));
            let peer = ([10, 0, 0, 1], port).into();
            let mut next = Connection::new(now, peer, queue, oneshot::channel().1);
            rivals.extend(current.and_then(|previous| next.take_over_from(previous)));
            current = Some(next);
        }
        rivals.iter().map(SocketAddr::port).collect()
    }

    #[test]
    fn only_takeovers_in_quick_succession_show_a_rival() {
        assert_eq!(rivals(&[0, 5000, 5001, 5002, 5062], true), [3, 4]);
        assert_eq!(rivals(&[0, 5000, 5010, 6000, 6010, 7000], true), [0; 0]);
        assert_eq!(rivals(&[0, 1, 2, 3, 4, 5], false), [0; 0]);
    }
}
