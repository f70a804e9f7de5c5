//! Stands in for `describe ADDR` in a build without the client.

use std::path::Path;

use crate::cli::failure::Outcome;
use crate::input::FileError;
use crate::list::ExchangeList;

pub(super) const VALUE_NAME: &str = "LIST";
pub(super) const HELP: &str = "A list's path, or the name of a built-in list";

#[derive(clap::Args)]
pub(super) struct DeviceFlags {}

impl DeviceFlags {
    pub(super) async fn catalog(&self, _: &Path, no_list: FileError) -> Outcome<ExchangeList> {
        Err(no_list.into())
    }
}
