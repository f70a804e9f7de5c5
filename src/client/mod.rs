//! A client: reads and writes the values of one device.
//!
//! ```no_run
//! use marathontp::client::Client;
//! use marathontp::wire::{Index, Value};
//!
//! # async fn talk() -> Result<(), marathontp::client::Error> {
//! let mut pump = Client::connect("pump-1.example.net").await?;
//! let readings = pump.read(&[Index::SERIAL, Index(100)]).await?;
//! let codes = pump.write(&[(Index(110), Value::from(4.0))]).await?;
//! # Ok(())
//! # }
//! ```

mod batching;
mod builder;
mod catalog;
mod device;
mod error;
mod outcome;
mod pace;
mod request;
mod send_queue;
mod settings;
mod subnet;
mod sweep;
mod target;
mod transactions;
mod transport;

pub(crate) use batching::{batches, longest_reading};
pub use builder::Builder;
pub(crate) use catalog::{
    CatalogFailure, DeviceCatalog, Download, Miscounted, Progress, REVISIONS_TRIED, long_query,
    long_readings,
};
pub use device::Client;
pub use error::Error;
pub use outcome::NoAnswer;
pub(crate) use outcome::{Answer, DiscardReason, LikelyCause, Payload};
pub(crate) use pace::Pace;
pub(crate) use request::Request;
pub(crate) use send_queue::SendErrors;
pub(crate) use settings::Settings;
pub(crate) use subnet::Subnet;
pub(crate) use sweep::{SWEEP_RATE, Sighting, Survey, sweep};
pub(crate) use target::{Session, Target, TrafficClass};
pub(crate) use transactions::{
    Id as TransactionId, REQUESTS_PER_SECOND, RESERVATION_TIME, Transactions,
};
pub(crate) use transport::{SourceAddresses, Transport};
