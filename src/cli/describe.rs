//! `marathontp describe`

use std::path::PathBuf;

use super::failure::Outcome;
use super::output::{print, print_all};
use crate::list::{Binding, Entry, ExchangeList, Kind};
use crate::text::Printable;

/// Print an exchange list as a Markdown table, for the device's manual
#[derive(clap::Args)]
pub(super) struct Arguments {
    /// A list's path, or the name of a built-in list
    list: PathBuf,
}

impl Arguments {
    pub(super) fn run(self) -> Outcome {
        let list = ExchangeList::load(&self.list)?;
        print(format_args!(
            "# {}\n\n| Index | Name | Type | Unit | Access | Values | Description |\n|---:|---|---|---|---|---|---|",
            escape(list.identifier())
        ))?;
        print_all(list.with_bindings().map(row))
    }
}

fn row((entry, binding): (&Entry, &Binding)) -> String {
    let cells = [
        entry.index().to_string(),
        format!("`{}`", entry.name()),
        format!("{} (`{}`)", entry.ty(), entry.ty().tag()),
        entry.unit().unwrap_or_default().replace('_', " "),
        entry.access().to_string(),
        escape(&values(entry, binding).join(", ")),
        escape(entry.description().unwrap_or_default()),
    ];
    format!("| {} |", cells.join(" | "))
}

fn values(entry: &Entry, binding: &Binding) -> Vec<String> {
    let bounds = match (&entry.min, &entry.max) {
        (Some(min), Some(max)) => Some(format!("{min} to {max}")),
        (Some(min), None) => Some(format!("at least {min}")),
        (None, Some(max)) => Some(format!("at most {max}")),
        (None, None) => None,
    };
    let states = entry.states.iter().map(|(number, name)| format!("{number} = {name}"));
    let traits =
        [(entry.kind() == Kind::Counter, "counter"), (binding.persist, "kept across restarts")];
    let traits = traits.into_iter().filter(|&(holds, _)| holds).map(|(_, text)| text.to_owned());
    bounds.into_iter().chain(states).chain(traits).collect()
}

/// Text that stays text, in one cell.
fn escape(text: &str) -> String {
    let one_line = text.split_whitespace().collect::<Vec<_>>().join(" ");
    let mut escaped = String::new();
    for character in Printable(&one_line).to_string().chars() {
        if "\\`*_[]<>|&~#$".contains(character) {
            escaped.push('\\');
        }
        escaped.push(character);
    }
    escaped
}
