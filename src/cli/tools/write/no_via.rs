//! Stands in for `write --via` in a build without the master.

use crate::cli::failure::Outcome;

#[derive(clap::Args)]
pub(super) struct Via {}

impl Via {
    pub(super) async fn write(&self, _device: &str, _: &[(String, String)]) -> Option<Outcome> {
        None
    }
}
