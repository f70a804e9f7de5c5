//! A list as a Markdown table.

use crate::list::{Binding, Entry, ExchangeList, Kind};
use crate::text::Printable;

pub(super) fn lines(list: &ExchangeList) -> impl Iterator<Item = String> {
    let head = format!(
        "# {}\n\n| Index | Name | Type | Unit | Access | Values | Description |\n|---:|---|---|---|---|---|---|",
        escape(list.identifier())
    );
    let mut entries: Vec<_> = list.with_bindings().collect();
    entries.sort_by_key(|(entry, _)| entry.index());
    [head].into_iter().chain(entries.into_iter().map(row))
}

fn row((entry, binding): (&Entry, &Binding)) -> String {
    let index = entry.index();
    let cells = [
        match &binding.rows {
            Some(rows) if rows.count > 1 => format!("{index}-{}", index.0 + (rows.count - 1)),
            _ => index.to_string(),
        },
        name(entry, binding),
        format!("{} (`{}`)", entry.ty(), entry.ty().tag()),
        entry.unit().unwrap_or_default().replace('_', " "),
        entry.access().to_string(),
        escape(&values(entry, binding).join(", ")),
        escape(entry.description().unwrap_or_default()),
    ];
    format!("| {} |", cells.join(" | "))
}

fn name(entry: &Entry, binding: &Binding) -> String {
    let labels = (!entry.labels.is_empty()).then(|| escape(&entry.labels.to_string()));
    let rows = binding
        .rows
        .as_ref()
        .map(|rows| format!("for each `{}`", rows.label_names.join("` and `")));
    [format!("`{}`", entry.name())]
        .into_iter()
        .chain(labels)
        .chain(rows)
        .collect::<Vec<_>>()
        .join(" ")
}

fn values(entry: &Entry, binding: &Binding) -> Vec<String> {
    let bounds = match (&entry.min, &entry.max) {
        (Some(min), Some(max)) => Some(format!("{min} to {max}")),
        (Some(min), None) => Some(format!("at least {min}")),
        (None, Some(max)) => Some(format!("at most {max}")),
        (None, None) => None,
    };
    let states = entry.states.iter().map(|(number, name)| format!("{number} = {name}"));
    let traits = [
        (entry.kind() == Kind::Counter, "counter"),
        (binding.persist, "kept across restarts"),
        (entry.is_optional, "optional"),
    ];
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
