//! `marathontp read`

mod live;
mod sample;

use std::io::IsTerminal;
use std::path::PathBuf;
use std::time::Duration;

use tokio::time::MissedTickBehavior;

use self::live::LiveTable;
use self::sample::Sample;
use super::connection::Connection;
use super::item::{Item, are_of_a_kind};
use crate::cli::failure::{Failure, Outcome};
use crate::cli::output::{counted, note, print, print_all};
use crate::cli::stop::Stop;
use crate::client::{Client, Error, batches, longest_reading};
use crate::input::parse_period;
use crate::list::{ExchangeList, reserved};
use crate::wire::{Index, Value};

/// What an agent serves when it is given no list.
const DEFAULT_LIST: &str = "linux-host";

/// Read values from a device
#[derive(clap::Args)]
pub(in crate::cli) struct Arguments {
    /// A host or an IP address, with an optional port
    #[arg(value_name = "ADDR")]
    address: String,
    /// Indices, ranges such as 100-120, or names [default: the whole list]
    #[arg(value_name = "ITEM")]
    items: Vec<String>,
    /// The device's list: a path, or the name of a built-in list
    #[arg(long)]
    list: Option<PathBuf>,
    /// Read again at this interval: a live table on a terminal, else a line per sample
    #[arg(long, value_name = "TIME", value_parser = parse_period)]
    watch: Option<Duration>,
    /// Print JSON, a line per sample
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    connection: Connection,
}

impl Arguments {
    pub(super) async fn run(self, stop: &mut Stop) -> Outcome {
        match self.watch {
            Some(_) => stop.ends(self.read()).await,
            None => stop.interrupts(self.read()).await,
        }
    }

    async fn read(&self) -> Outcome {
        let mut list = self.list.as_ref().map(ExchangeList::load).transpose()?;
        let mut client = self.connection.open(&self.address).await?;
        if list.is_none() && self.items.is_empty() {
            list = self.recognize(&mut client).await?;
        }
        let items = self.items(list.as_ref())?;
        if let Some(interval) = self.watch {
            return self.watch(interval, &mut client, &items).await;
        }
        let sample = take_sample(&mut client, &items)
            .await
            .map_err(|error| self.connection.explain(error))?;
        if self.json { print(sample.json()) } else { print_all(sample.table()) }?;
        match sample.missing() {
            0 => Ok(()),
            missing => {
                Err(Failure::Failed(counted(missing, "item has no value", "items have no value")))
            }
        }
    }

    /// The one list that can be told from a device's identifier.
    async fn recognize(&self, client: &mut Client) -> Outcome<Option<ExchangeList>> {
        let identifier = client
            .read(&[Index::IDENTIFIER])
            .await
            .map_err(|error| self.connection.explain(error))?;
        if identifier == [Ok(Value::from(DEFAULT_LIST))] {
            return Ok(Some(ExchangeList::load(DEFAULT_LIST)?));
        }
        note(
            "These are the reserved indices. For the rest, give --list, or find them with `marathontp scan`.",
        );
        Ok(None)
    }

    fn items<'a>(&'a self, list: Option<&'a ExchangeList>) -> Outcome<Vec<Item<'a>>> {
        if !self.items.is_empty() {
            let parsed = self
                .items
                .iter()
                .map(|text| Item::parse_several(text, list, self.connection.protocol));
            return Ok(parsed.collect::<Outcome<Vec<_>>>()?.concat());
        }
        Ok(match list.filter(|list| !list.entries().is_empty()) {
            Some(list) => {
                list.entries().iter().map(|entry| Item::at(entry.index(), Some(list))).collect()
            }
            None => reserved::all().map(|(index, _)| Item::at(index, None)).collect(),
        })
    }

    async fn watch(&self, interval: Duration, client: &mut Client, items: &[Item<'_>]) -> Outcome {
        let mut table = (std::io::stdout().is_terminal() && !self.json)
            .then(|| LiveTable::new(client.address(), items.len()));
        let mut ticks = tokio::time::interval(interval);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
        loop {
            ticks.tick().await;
            let sample = match take_sample(client, items).await {
                Ok(sample) => sample,
                Err(Error::NoAnswer(silence)) => Sample::new(items, Err(silence)),
                Err(error) => return Err(self.connection.explain(error)),
            };
            print(match &mut table {
                Some(table) => table.redraw(&sample),
                None if self.json => sample.json(),
                None => sample.line(),
            })?;
        }
    }
}

async fn take_sample<'a>(client: &mut Client, items: &'a [Item<'a>]) -> Result<Sample<'a>, Error> {
    let mut readings = Vec::with_capacity(items.len());
    // Where no list gives the type, the client finds out if an answer is too long.
    let size_of = |item: &Item<'_>| item.entry.map_or(0, |entry| longest_reading(entry.ty()));
    for batch in items.chunk_by(are_of_a_kind).flat_map(|run| batches(run, size_of)) {
        readings.extend(client.read(batch).await?);
    }
    Ok(Sample::new(items, Ok(readings)))
}
