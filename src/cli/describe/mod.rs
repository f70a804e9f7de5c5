//! `marathontp describe`

#[cfg_attr(not(feature = "client"), path = "no_device.rs")]
mod device;
mod table;

use std::path::PathBuf;

use self::device::DeviceFlags;
use super::failure::Outcome;
use super::output::print_all;
use crate::list::ExchangeList;

/// Print an exchange list as a Markdown table, for the device's manual
#[derive(clap::Args)]
pub(super) struct Arguments {
    #[arg(value_name = device::VALUE_NAME, help = device::HELP)]
    list: PathBuf,
    #[command(flatten)]
    device: DeviceFlags,
}

impl Arguments {
    pub(super) async fn run(self) -> Outcome {
        let list = match ExchangeList::load(&self.list) {
            Ok(list) => list,
            Err(no_list) => self.device.catalog(&self.list, no_list).await?,
        };
        print_all(table::lines(&list))
    }
}
