//! A write through the master, to a device that is polled or has dialled in.

use tokio::sync::oneshot;

use super::Master;
use super::runner::Order;
use crate::list::Entry;
use crate::wire::{Code, Value};

pub(crate) struct WriteOrder {
    pub(crate) entry: Entry,
    pub(crate) value: Value<'static>,
    pub(crate) done: oneshot::Sender<Verdict>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Answered(Code),
    /// It arrived, over a link that carries no verdict.
    Delivered,
    /// It may or may not have been applied.
    Unconfirmed(String),
    NotSent(String),
}

impl Master {
    pub(crate) async fn write(&self, device: &str, entry: Entry, value: Value<'static>) -> Verdict {
        let (done, verdict) = oneshot::channel();
        if let Err(reason) = self.dispatch(device, Box::new(WriteOrder { entry, value, done })) {
            return Verdict::NotSent(reason.to_owned());
        }
        verdict
            .await
            .unwrap_or_else(|_| Verdict::Unconfirmed("the connection ended first".to_owned()))
    }

    fn dispatch(&self, name: &str, order: Box<WriteOrder>) -> Result<(), &'static str> {
        const BUSY: &str = "too many writes are waiting";
        let roster = self.readings.roster();
        let seat = roster.find(name).ok_or("a reload has removed the device")?;
        let device = roster.device(seat);
        if device.address().is_some() {
            return self
                .orders
                .try_send(Order::Write(device.name.clone(), order))
                .map_err(|_| BUSY);
        }
        let line = roster
            .line(seat)
            .filter(|line| !line.is_closed())
            .ok_or("the device is not connected")?;
        line.try_send(order).map_err(|_| BUSY)
    }
}
