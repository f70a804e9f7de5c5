//! Stands for `dial` in a build that has no link.

use super::failure::Outcome;
use crate::agent::Handle;
use crate::list::ExchangeList;

#[derive(clap::Args)]
pub(super) struct DialFlags {}

pub(super) enum Link {}

impl DialFlags {
    pub(super) fn links(&self, _: &ExchangeList) -> Outcome<Vec<Link>> {
        Ok(Vec::new())
    }
}

pub(super) struct RunningLinks;

impl RunningLinks {
    pub(super) fn start(_: Vec<Link>, _: &Handle) -> Self {
        Self
    }

    pub(super) async fn renew(&mut self, _: Vec<Link>, _: &Handle) {}

    pub(super) async fn close(self) {}
}
