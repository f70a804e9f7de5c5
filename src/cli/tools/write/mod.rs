//! `marathontp write`

mod summary;
#[cfg_attr(not(feature = "master"), path = "no_via.rs")]
mod via;

use std::path::PathBuf;

use self::summary::not_written;
use self::via::Via;
use super::connection::Connection;
use super::item::{Item, are_of_a_kind};
use crate::cli::failure::{Failure, Outcome};
use crate::cli::output::{note, print_all};
use crate::list::{Access, ExchangeList};
use crate::text::Printable;
use crate::wire::{Code, MAX_ELEMENTS, MAX_STRING, Value, ValueError};

/// Write values to a device
#[derive(clap::Args)]
pub(in crate::cli) struct Arguments {
    /// A host or an IP address, with an optional port; with --via, the device's name in the fleet
    #[arg(value_name = "ADDR")]
    address: String,
    /// An index or a name, and its new value; written in the order given
    #[arg(value_name = "ITEM=VALUE", required = true, value_parser = parse_assignment)]
    assignments: Vec<(String, String)>,
    /// The device's list: a path, or the name of a built-in list
    #[arg(long)]
    list: Option<PathBuf>,
    #[command(flatten)]
    via: Via,
    #[command(flatten)]
    connection: Connection,
}

fn parse_assignment(text: &str) -> Result<(String, String), &'static str> {
    let (item, value) = text.split_once('=').ok_or("write ITEM=VALUE, as in 101=21.5")?;
    Ok((item.to_owned(), value.to_owned()))
}

impl Arguments {
    pub(super) async fn run(self) -> Outcome {
        if let Some(outcome) = self.via.write(&self.address, &self.assignments).await {
            return outcome;
        }
        let list = self.list.as_ref().map(ExchangeList::load).transpose()?;
        let mut values = Vec::new();
        for (item, text) in &self.assignments {
            let item = Item::parse(item, list.as_ref(), self.connection.protocol)?;
            values.push((item, value_for(&item, text)?));
        }

        let mut client = self.connection.open(&self.address).await?;
        let (mut refused, mut shown) = (0, Ok(()));
        let runs = values.chunk_by(|left, right| are_of_a_kind(&left.0, &right.0));
        for packet in runs.flat_map(|run| run.chunks(MAX_ELEMENTS)) {
            let codes = client.write(packet).await.map_err(|error| {
                note(format_args!(
                    "No value from `{}` on is confirmed, though the device may have applied some.",
                    packet[0].0
                ));
                self.connection.explain(error)
            })?;
            refused += codes.iter().filter(|&&code| code != Code::OK).count();
            // A closed pipe must not leave the writes half done.
            shown = shown.and(print_all(packet.iter().zip(codes).map(|((item, value), code)| {
                format!(
                    "{item} = {}: {code}{}",
                    Printable(&value.to_string()),
                    likely_cause(item, value, code)
                )
            })));
        }
        if refused == 0 { shown } else { Err(not_written(refused)) }
    }
}

/// Without an entry, the text goes as it is, and the device reads it as its entry's type.
fn value_for(item: &Item<'_>, text: &str) -> Outcome<Value<'static>> {
    let is_numeral = |character: char| character.is_ascii_digit() || ",.+-eE".contains(character);
    let is_number_with_comma = text.contains(',')
        && text.contains(|c: char| c.is_ascii_digit())
        && text.chars().all(is_numeral);
    let untyped = Value::from(text.to_owned());
    let value = match item.entry {
        Some(entry) => entry.parse_typed(text),
        None if is_number_with_comma => Err(ValueError::Comma),
        None if text.len() > MAX_STRING => Err(ValueError::TooLong),
        None => untyped.check().map(|()| untyped),
    };
    value.map_err(|error| {
        let help = if error == ValueError::Comma {
            "\n  help: write 1234 or 1.234; for a string entry, give --list"
        } else {
            ""
        };
        Failure::Usage(format!(
            "`{:.80}` cannot be written to `{item}`: {error}{help}",
            Printable(text).to_string()
        ))
    })
}

fn likely_cause(item: &Item<'_>, value: &Value<'_>, code: Code) -> String {
    match item.entry.map(|entry| (entry.access(), entry.check_bounds(value))) {
        _ if code != Code::REFUSED => String::new(),
        Some((Access::ReadOnly, _)) => ": the list has it as read-only".to_owned(),
        Some((_, Err(misfit))) => format!(": {misfit}"),
        _ => {
            ": the agent's log has the cause, such as type, bounds, access, --allow-write or a sink"
                .to_owned()
        }
    }
}
