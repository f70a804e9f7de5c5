//! The links on which an agent dials out.

#[cfg(feature = "iot")]
mod iot;
mod link;
#[cfg(feature = "ulep")]
mod ulep;

pub(super) use self::link::Link;
use self::link::{RunningLink, Timing};
use super::failure::Outcome;
use crate::agent::Handle;
use crate::list::ExchangeList;

#[derive(clap::Args)]
#[command(next_help_heading = "Dialling out")]
pub(super) struct DialFlags {
    #[cfg(feature = "ulep")]
    #[command(flatten)]
    ulep: ulep::UlepFlags,
    #[cfg(feature = "iot")]
    #[command(flatten)]
    iot: iot::IotFlags,
    #[command(flatten)]
    timing: Timing,
}

impl DialFlags {
    /// Reads the files that the flags name. The links come in the same order each time.
    pub(super) fn links(&self, list: &ExchangeList) -> Outcome<Vec<Link>> {
        let links = [
            #[cfg(feature = "ulep")]
            self.ulep.link(list, self.timing)?,
            #[cfg(feature = "iot")]
            self.iot.link(list, self.timing)?,
        ];
        Ok(links.into_iter().flatten().collect())
    }
}

pub(super) struct RunningLinks(Vec<RunningLink>);

impl RunningLinks {
    pub(super) fn start(links: Vec<Link>, agent: &Handle) -> Self {
        Self(links.into_iter().map(|link| link.start(agent)).collect())
    }

    /// Dials again where a key or a certificate has changed.
    pub(super) async fn renew(&mut self, links: Vec<Link>, agent: &Handle) {
        for (running, link) in std::mem::take(&mut self.0).into_iter().zip(links) {
            self.0.push(running.renew(link, agent).await);
        }
    }

    /// Lets each say goodbye.
    pub(super) async fn close(self) {
        for closing in self.0.into_iter().map(RunningLink::close).collect::<Vec<_>>() {
            let _ = closing.await;
        }
    }
}
