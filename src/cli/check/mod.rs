//! `marathontp check`

mod checked;
#[cfg(feature = "master")]
mod fleet;
mod run;

use std::path::{Path, PathBuf};

use self::checked::Checked;
use super::failure::{Failure, Outcome};
use super::output::{counted, note, print};
use super::stop::Stop;
use crate::input::FileError;
use crate::list::{ExchangeList, advice};

/// Validate exchange lists, fleet files and inventories
///
/// A fleet is checked with every file that it names. With -v, its devices are listed.
#[derive(clap::Args)]
pub(super) struct Arguments {
    /// Paths, or names of built-in lists
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// Read each source of a list once, and show each value or why there is none; no sink runs
    #[arg(long)]
    run: bool,
    #[cfg(feature = "master")]
    #[command(flatten)]
    fleet: fleet::FleetFlags,
}

impl Arguments {
    pub(super) async fn run(self) -> Outcome {
        let (mut bad, mut missing) = (0, 0);
        for path in &self.files {
            match self.load(path) {
                Ok(Checked::List(list)) => missing += self.show(path, list).await?,
                Ok(Checked::Fleet(_)) if self.run => {
                    return Err(Failure::Usage(format!(
                        "--run is for exchange lists, and {} is none",
                        path.display()
                    )));
                }
                Ok(Checked::Fleet(summary)) => {
                    print(format_args!("{}: ok, {summary}", path.display()))?
                }
                Err(error) => {
                    note(error);
                    bad += 1;
                }
            }
        }
        match (bad, missing) {
            (0, 0) => Ok(()),
            (0, _) => Err(Failure::Failed(counted(
                missing,
                "entry has no value",
                "entries have no value",
            ))),
            _ => Err(Failure::Usage(counted(bad, "file is bad", "files are bad"))),
        }
    }

    fn load(&self, path: &Path) -> Result<Checked, FileError> {
        #[cfg(feature = "master")]
        if fleet::may_be_one(path) {
            return fleet::load(path, &self.fleet);
        }
        ExchangeList::load(path).map(Checked::List)
    }

    /// Returns how many of its entries lack a value.
    async fn show(&self, path: &Path, list: ExchangeList) -> Outcome<usize> {
        let path = path.display();
        advice::on(&list).iter().for_each(|advice| note(format_args!("{path}: warning: {advice}")));
        let summary = format!("a list of {}", counted(list.len(), "entry", "entries"));
        if !self.run {
            return print(format_args!("{path}: ok, {summary}")).map(|()| 0);
        }
        print(format_args!("{path}: {summary}"))?;
        Stop::listen()?.interrupts(run::show_values(list)).await
    }
}
