//! `marathontp describe ADDR`

use std::path::Path;

use crate::cli::failure::{Failure, Outcome};
use crate::cli::stop::Stop;
use crate::cli::tools::Connection;
use crate::input::FileError;
use crate::list::ExchangeList;
use crate::net::Address;

pub(super) const VALUE_NAME: &str = "LIST|ADDR";
pub(super) const HELP: &str =
    "A list's path, the name of a built-in list, or else a device with a catalog";

#[derive(clap::Args)]
pub(super) struct DeviceFlags {
    #[command(flatten)]
    connection: Connection,
}

impl DeviceFlags {
    /// The catalog of the device at `argument`, which did not load as a list.
    pub(super) async fn catalog(
        &self,
        argument: &Path,
        no_list: FileError,
    ) -> Outcome<ExchangeList> {
        let is_file = (argument.exists() && !argument.is_dir())
            || argument.extension().is_some_and(|extension| extension == "toml");
        let text = argument.to_string_lossy();
        let Some(address) = Address::parse(&text, Some(1)).ok().filter(|_| !is_file) else {
            return Err(no_list.into());
        };
        let fetch = async {
            if let Err(cause) = address.resolve().await {
                return Err(Failure::Usage(format!(
                    "{no_list}\n  note: nor is it a known host: {cause}"
                )));
            }
            self.connection.catalog(&mut self.connection.open(&text).await?).await
        };
        let catalog = Stop::listen()?.interrupts(fetch).await?;
        catalog.map(|catalog| catalog.list).ok_or_else(|| {
            Failure::Failed(format!(
                "{text} has no catalog\n  help: `marathontp scan {text}` finds its entries"
            ))
        })
    }
}
