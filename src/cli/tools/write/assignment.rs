//! One value on its way to one item: its type, its guard, and why it may have been refused.

use crate::cli::failure::{Failure, Outcome};
use crate::cli::tools::item::{Counterpart, Item, MISMATCH, are_of_a_kind};
use crate::client::{Client, Error};
use crate::list::{Access, Entry};
use crate::text::Printable;
use crate::wire::{Code, MAX_ELEMENTS, MAX_STRING, Value, ValueError};

pub(super) struct Write<'a> {
    pub(super) item: Item<'a>,
    pub(super) value: Value<'static>,
}

impl<'a> Write<'a> {
    pub(super) fn new(item: Item<'a>, text: &str) -> Outcome<Self> {
        if item.entry.is_some()
            && matches!(item.counterpart, Counterpart::Mismatch | Counterpart::Missing)
        {
            return Err(wrong_list(&format!("{MISMATCH} about `{item}`")));
        }
        Ok(Self { value: value_for(&item, text)?, item })
    }

    /// The entry that its index must stand for, on a device that can be told so.
    fn guard(&self) -> Option<&Entry> {
        if let Counterpart::Entry(own) = &self.item.counterpart { Some(own) } else { None }
    }

    pub(super) fn may_share_a_request(&self, other: &Self) -> bool {
        are_of_a_kind(&self.item, &other.item) && self.guard().is_some() == other.guard().is_some()
    }

    /// One element is left for the device's run.
    pub(super) fn most_in_a_request(&self) -> usize {
        (MAX_ELEMENTS - 1) / if self.guard().is_some() { 2 } else { 1 }
    }
}

pub(super) fn wrong_list(cause: &str) -> Failure {
    let help = "leave --list out, or see `marathontp describe ADDR`";
    Failure::Failed(format!("nothing was written: {cause}\n  help: {help}"))
}

/// `None` if a guard was ignored.
pub(super) async fn send(
    client: &mut Client,
    packet: &[Write<'_>],
) -> Result<Option<Vec<Code>>, Error> {
    let guarded = packet.iter().map(|write| Some((write.guard()?, write.value.borrowed())));
    if let Some(guarded) = guarded.collect::<Option<Vec<_>>>() {
        return client.write_guarded(&guarded).await;
    }
    let plain = packet.iter().map(|write| (write.item.element, write.value.borrowed()));
    client.write(&plain.collect::<Vec<_>>()).await.map(Some)
}

/// Without an entry, the text goes as it is, and the device reads it as its entry's type.
fn value_for(item: &Item<'_>, text: &str) -> Outcome<Value<'static>> {
    let is_numeral = |character: char| character.is_ascii_digit() || ",.+-eE".contains(character);
    let is_number_with_comma = text.contains(',')
        && text.contains(|c: char| c.is_ascii_digit())
        && text.chars().all(is_numeral);
    let untyped = Value::from(text.to_owned());
    let value = match &item.entry {
        Some(entry) => entry.parse_typed(text),
        None if is_number_with_comma => Err(ValueError::Comma),
        None if text.len() > MAX_STRING => Err(ValueError::TooLong),
        None => untyped.check().map(|()| untyped),
    };
    value.map_err(|error| {
        let help = if error == ValueError::Comma {
            "\n  help: write 1234 or 1.234; for a string entry, give its name or --list"
        } else {
            ""
        };
        Failure::Usage(format!(
            "`{:.80}` cannot be written to `{item}`: {error}{help}",
            Printable(text).to_string()
        ))
    })
}

pub(super) fn likely_cause(item: &Item<'_>, value: &Value<'_>, code: Code) -> String {
    match item.entry.as_ref().map(|entry| (entry.access(), entry.check_bounds(value))) {
        _ if code != Code::REFUSED => String::new(),
        Some((Access::ReadOnly, _)) => ": the list has it as read-only".to_owned(),
        Some((_, Err(misfit))) => format!(": {misfit}"),
        _ => {
            ": the agent's log has the cause, such as type, bounds, access, --allow-write, a read-only key, a sink or a reload"
                .to_owned()
        }
    }
}
