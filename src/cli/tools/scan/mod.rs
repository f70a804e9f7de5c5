//! `marathontp scan`

mod listing;

use std::num::NonZeroU32;
use std::ops::RangeInclusive;

use super::connection::Connection;
use super::progress;
use super::selector::parse_range;
use crate::cli::failure::{Failure, Outcome};
use crate::cli::output::{counted, note, print, print_all};
use crate::cli::stop::Stop;
use crate::client::{Client, Pace};
use crate::list::ExchangeList;
use crate::text::Printable;
use crate::wire::{Index, MAX_ELEMENTS, NoValue, Reading, Type, Value};

/// Half of what an agent allows a sender.
const DEFAULT_RATE: NonZeroU32 = NonZeroU32::new(500).unwrap();

/// Find a device's entries, and print them as an exchange list
///
/// It only reads. A device without a catalog is asked for each index, and there an entry that has
/// no value at the moment looks like no entry.
#[derive(clap::Args)]
pub(in crate::cli) struct Arguments {
    /// A host or an IP address, with an optional port
    #[arg(value_name = "ADDR")]
    address: String,
    /// The indices to try
    #[arg(default_value = "100-65535", value_parser = parse_range)]
    range: RangeInclusive<u16>,
    /// Requests a second, each for ten indices [default: 500, and no limit on loopback]
    #[arg(long, value_name = "N")]
    rate: Option<NonZeroU32>,
    #[command(flatten)]
    connection: Connection,
}

struct Found {
    index: Index,
    ty: Type,
    /// What it held, for the person who will name it.
    seen: String,
}

impl Arguments {
    pub(super) async fn run(self, stop: &mut Stop) -> Outcome {
        let greet = async {
            let mut client = self.connection.open(&self.address).await?;
            let identifier = client
                .read(&[Index::IDENTIFIER])
                .await
                .map_err(|error| self.connection.explain(error))?;
            let catalog = self.connection.catalog(&mut client).await?;
            Ok((client, identifier, catalog))
        };
        let (mut client, identifier, catalog) = stop.interrupts(greet).await?;
        if let Some(catalog) = catalog {
            return self.print_catalog(&client, &catalog.list);
        }
        let indices: Vec<_> =
            self.range.clone().map(Index).filter(|&index| index >= Index::FIRST_USER).collect();
        let (mut untried, mut found) = (indices.as_slice(), Vec::new());
        // What was found is printed even if the walk is cut short.
        let walked = stop.interrupts(self.walk(&mut client, &mut untried, &mut found)).await;

        print(format_args!(
            "# Found on {}. Give the entries real names, units and descriptions.",
            client.address()
        ))?;
        if let Some(index) = untried.first() {
            print(format_args!("# Incomplete: the scan stopped before index {index}."))?;
        }
        if let [Ok(Value::String(identifier))] = identifier.as_slice()
            && let Some(table) = listing::device_table(identifier)
        {
            print(table)?;
        }
        print_all(found.iter().map(|Found { index, ty, seen }| {
            format!("\n[[entry]]\nindex = {index}\nname = \"entry_{index}\"\ntype = \"{ty}\"  # {seen:.80}")
        }))?;
        note(format_args!("found {}", counted(found.len(), "entry", "entries")));
        walked
    }

    fn print_catalog(&self, client: &Client, catalog: &ExchangeList) -> Outcome {
        let entries =
            catalog.entries().iter().filter(|entry| self.range.contains(&entry.index().0));
        let text = listing::to_toml(catalog.identifier(), entries.clone());
        print(format_args!(
            "# The catalog of {}. It has no sources or sinks.{text}",
            client.address()
        ))?;
        note(format_args!("found {}", counted(entries.count(), "entry", "entries")));
        // A list has rules that a catalog of another make may break.
        let checked = ExchangeList::parse("scan", &text);
        checked
            .map(drop)
            .map_err(|error| Failure::Failed(format!("this list needs mending: {error}")))
    }

    async fn walk(
        &self,
        client: &mut Client,
        untried: &mut &[Index],
        found: &mut Vec<Found>,
    ) -> Outcome {
        let usual_rate =
            if client.address().ip().is_loopback() { NonZeroU32::MAX } else { DEFAULT_RATE };
        let (mut pace, bar) =
            (Pace::per_second(self.rate.unwrap_or(usual_rate)), progress::bar(untried.len()));
        for indices in untried.chunks(MAX_ELEMENTS) {
            pace.step().await;
            let readings =
                client.read(indices).await.map_err(|error| self.connection.explain(error))?;
            found.extend(
                indices
                    .iter()
                    .zip(readings)
                    .filter_map(|(&index, reading)| Found::new(index, reading)),
            );
            *untried = &untried[indices.len()..];
            bar.inc(indices.len() as u64);
            bar.set_message(format!("({} found)", found.len()));
        }
        Ok(())
    }
}

impl Found {
    fn new(index: Index, reading: Reading<'_>) -> Option<Self> {
        match reading {
            Ok(value) => Some(Self {
                index,
                ty: value.ty(),
                seen: format!("read {}", Printable(&value.to_string())),
            }),
            Err(error @ NoValue::Invalid(ty, _)) => {
                Some(Self { index, ty, seen: error.to_string() })
            }
            Err(_) => None,
        }
    }
}
