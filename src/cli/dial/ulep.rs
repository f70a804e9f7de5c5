//! `--ulep`

use std::path::PathBuf;

use super::link::{Link, Timing, parse_master};
use crate::cli::failure::{Failure, Outcome};
use crate::input::{UlepDialect, UlepRevision};
use crate::link::dial::Caller;
use crate::link::ulep::{Login, Mode, UlepCaller};
use crate::list::ExchangeList;
use crate::net::Address;

#[derive(clap::Args)]
pub(super) struct UlepFlags {
    /// Dial this master, and send it the entries that have a topic over ULEP
    #[arg(long, value_name = "HOST:PORT", env = "MARATHONTP_ULEP", value_parser = parse_master)]
    #[arg(requires_all = ["ulep_id", "ulep_key_file"])]
    ulep: Option<Address>,
    /// The device's `ulep-id` in the fleet
    #[arg(long, value_name = "N", env = "MARATHONTP_ULEP_ID", requires = "ulep", value_parser = clap::value_parser!(u32).range(1..))]
    ulep_id: Option<u32>,
    /// The file with the fleet's 16-byte key
    #[arg(long, value_name = "FILE", env = "MARATHONTP_ULEP_KEY_FILE", requires = "ulep")]
    ulep_key_file: Option<PathBuf>,
    /// Only send: no acknowledgements, pings or writes
    #[arg(long, env = "MARATHONTP_ULEP_ONE_WAY", value_parser = clap::builder::BoolishValueParser::new())]
    ulep_one_way: bool,
    /// The revision that the master expects
    #[arg(long, value_name = "NAME", env = "MARATHONTP_ULEP_REVISION", default_value = "new")]
    ulep_revision: UlepRevision,
}

impl UlepFlags {
    pub(super) fn link(&self, list: &ExchangeList, timing: Timing) -> Outcome<Option<Link>> {
        let Self { ulep: Some(master), ulep_id: Some(id), ulep_key_file: Some(key_file), .. } =
            self
        else {
            return Ok(None);
        };
        let mode = if self.ulep_one_way { Mode::OneWay } else { Mode::Duplex };
        let revision = self.ulep_revision;
        if (mode, revision) == (Mode::OneWay, UlepRevision::Old) {
            return Err(Failure::Usage("ULEP's old revision has no one-way links".to_owned()));
        }
        if !list.entries().iter().any(UlepCaller::carries) {
            let problem =
                "no entry has a `topic`, so ULEP has nothing to send; add topic = 1 to one";
            return Err(Failure::Usage(problem.to_owned()));
        }
        let key = UlepDialect::default().read_key(key_file)?;
        let login =
            Login { id: *id, key: key.clone(), revision, mode, keep_alive: timing.keep_alive };
        Ok(Some(Link::new(master.clone(), None, timing, vec![key], move |now| {
            UlepCaller::new(now, &login)
        })))
    }
}
