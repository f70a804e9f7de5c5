use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::io::{AsyncReadExt, DuplexStream};
use tokio::sync::{Semaphore, oneshot};

use super::Host;
use super::device_connection::DeviceConnection;
use crate::link::connection::Connection;
use crate::link::iot::host::IotHost;
use crate::list::ExchangeList;
use crate::master::readings::{DeviceIndex, Readings};
use crate::master::{WriteOrder, WriteOutcome};
use crate::testing::{Files, list_of};

/// A connection of a `pump-station`, and the device's end of it.
fn connect() -> (DeviceConnection<IotHost>, DuplexStream) {
    let files = Files::new();
    files.write("key", "s3cret");
    let device = "device = [{ name = 'pump', iot-key-file = 'key', list = 'pump-station' }]";
    let fleet = files.fleet(&format!("{device}\n[iot]\nlisten = '127.0.0.1:0'")).unwrap();
    let (session, _) = IotHost::open(Instant::now(), &fleet).unwrap();
    let readings = Arc::new(Readings::new(fleet, None));
    let presence = readings
        .connect(readings.fleet_state().device(DeviceIndex(0)), (Ipv4Addr::LOCALHOST, 1).into());
    let (near, far) = tokio::io::duplex(1024);
    let connection = DeviceConnection {
        connection: Connection::new(Box::pin(near)),
        session,
        presence: presence.unwrap(),
        _descriptor: Arc::new(Semaphore::new(1)).try_acquire_owned().unwrap(),
    };
    (connection, far)
}

fn order(list: &ExchangeList, wait: Duration) -> (WriteOrder, oneshot::Receiver<WriteOutcome>) {
    let (entry, (done, outcome)) = (list.by_name("enabled").unwrap().clone(), oneshot::channel());
    (
        WriteOrder {
            entry,
            value: true.into(),
            serial: None,
            deadline: Instant::now() + wait,
            done,
        },
        outcome,
    )
}

#[tokio::test]
async fn an_order_for_an_entry_of_an_earlier_list_is_not_sent() {
    let (mut device, _far) = connect();
    let (order, mut outcome) =
        order(&list_of(&[("enabled", "boolean", "")]), Duration::from_secs(60));
    device.write(order);
    assert_eq!(
        outcome.try_recv(),
        Ok(WriteOutcome::NotSent("a reload has changed the entry".into()))
    );
}

#[tokio::test]
async fn an_order_past_its_deadline_never_reaches_the_stream() {
    let (mut device, mut far) = connect();
    let (order, mut outcome) = order(&ExchangeList::load("pump-station").unwrap(), Duration::ZERO);
    device.write(order);
    assert!(!device.session.is_ready_to_write());
    device.connection.drive(&mut device.session).await.unwrap();
    assert!(matches!(outcome.try_recv(), Ok(WriteOutcome::NotSent(_))));
    drop(device);
    assert_eq!(far.read(&mut [0]).await.unwrap(), 0);
}
