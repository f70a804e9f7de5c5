//! `marathontp write`

mod assignment;
mod summary;
#[cfg_attr(not(feature = "master"), path = "no_via.rs")]
mod via;

use std::path::PathBuf;

use self::assignment::{Write, likely_cause, send, wrong_list};
use self::summary::{not_written, note_unconfirmed};
use self::via::Via;
use super::connection::Connection;
use super::directory::{Directory, other_device};
use super::selector::Selector;
use crate::cli::failure::{Failure, Outcome};
use crate::cli::output::{note, print_all};
use crate::cli::stop::Stop;
use crate::client::{Client, DeviceCatalog, Error};
use crate::list::ExchangeList;
use crate::list::catalog::GUARD_IGNORED;
use crate::text::Printable;
use crate::wire::Code;

const SILENCE_AFTER_WRITE: &str = "read the value before writing it again. A datagram was lost, the device restarted, or a sink gave no verdict, which the agent logs";

/// Write values to a device
#[derive(clap::Args)]
pub(in crate::cli) struct Arguments {
    /// A host or an IP address, with an optional port; with --via, the device's name in the fleet
    #[arg(value_name = "ADDR")]
    address: String,
    /// An index, a name or a name with labels, and its new value; written in the order given
    #[arg(value_name = "ITEM=VALUE", required = true, value_parser = parse_assignment)]
    assignments: Vec<(String, String)>,
    /// A list's path, or the name of a built-in list [default: the device's catalog]
    #[arg(long)]
    list: Option<PathBuf>,
    #[command(flatten)]
    via: Via,
    #[command(flatten)]
    connection: Connection,
}

fn parse_assignment(text: &str) -> Result<(String, String), &'static str> {
    let first_sign = text.find('=').ok_or("write ITEM=VALUE, as in 101=21.5")?;
    // Labels have such signs too, and no value has a brace.
    let sign = match text[..first_sign].contains('{') {
        true => text.rfind("}=").ok_or("write NAME{LABEL=TEXT}=VALUE")? + 1,
        false => first_sign,
    };
    Ok((text[..sign].to_owned(), text[sign + 1..].to_owned()))
}

impl Arguments {
    pub(super) async fn run(self, stop: &mut Stop) -> Outcome {
        let via = async { Ok(self.via.write(&self.address, &self.assignments).await) };
        if let Some(outcome) = stop.interrupts(via).await? {
            return outcome;
        }
        let (mut client, writes) = stop.interrupts(self.prepare()).await?;
        self.send_all(&mut client, &writes, stop).await
    }

    /// Finds each item on the device, and writes nothing yet.
    async fn prepare(&self) -> Outcome<(Client, Vec<Write<'_>>)> {
        let list = self.list.as_ref().map(ExchangeList::load).transpose()?;
        let selectors = self
            .assignments
            .iter()
            .map(|(item, _)| Selector::parse_without_range(item).map_err(Failure::Usage));
        let selectors = selectors.collect::<Outcome<Vec<_>>>()?;
        let writes_under = |catalog: Option<&DeviceCatalog>| {
            let directory = Directory::new(list.as_ref(), catalog, self.connection.protocol);
            let texts = self.assignments.iter().map(|(_, text)| text);
            selectors
                .iter()
                .zip(texts)
                .map(|(selector, text)| Write::new(directory.select_one(selector)?, text))
                .collect::<Outcome<Vec<_>>>()
        };

        if list.is_some() {
            // What the list alone rules out needs no device.
            writes_under(None)?;
        }

        let mut client = self.connection.open(&self.address).await?;
        let wants_catalog = list.is_some() || selectors.iter().any(Selector::is_name);
        let catalog =
            if wants_catalog { self.connection.catalog(&mut client).await? } else { None };
        let other = other_device(&mut client, list.as_ref(), catalog.as_ref()).await;
        if let Some(cause) = other.map_err(|error| self.connection.explain(error))? {
            return Err(wrong_list(&cause));
        }
        Ok((client, writes_under(catalog.as_ref())?))
    }

    async fn send_all(
        &self,
        client: &mut Client,
        writes: &[Write<'_>],
        stop: &mut Stop,
    ) -> Outcome {
        let (mut refused, mut shown) = (0, Ok(()));
        let runs = writes.chunk_by(Write::may_share_a_request);
        for packet in runs.flat_map(|run| run.chunks(run[0].most_in_a_request())) {
            let first = &packet[0].item;
            let sent = stop.interrupts(async { Ok(send(client, packet).await) }).await;
            let codes = match sent {
                Ok(Ok(Some(codes))) => Ok(codes),
                Ok(Ok(None)) => Err(Failure::Failed(GUARD_IGNORED.to_owned())),
                Ok(Err(Error::NoAnswer(silence))) if !silence.has_left => {
                    note(format_args!("No value from `{first}` on was sent."));
                    return Err(self.connection.explain(silence.into()));
                }
                Ok(Err(Error::NoAnswer(silence))) => Err(Failure::Failed(format!(
                    "the write is unconfirmed: {silence}\n  help: {SILENCE_AFTER_WRITE}"
                ))),
                Ok(Err(error)) => Err(self.connection.explain(error)),
                Err(interrupted) => Err(interrupted),
            };
            let codes = codes.inspect_err(|_| note_unconfirmed(first))?;
            refused += codes.iter().filter(|&&code| code != Code::OK).count();
            // A closed pipe must not leave the writes half done.
            shown = shown.and(print_all(packet.iter().zip(codes).map(
                |(Write { item, value }, code)| {
                    format!(
                        "{item} = {}: {code}{}",
                        Printable(&value.to_string()),
                        likely_cause(item, value, code)
                    )
                },
            )));
        }
        if refused == 0 { shown } else { Err(not_written(refused)) }
    }
}
