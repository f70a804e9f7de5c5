//! `marathontp check --run`

use std::sync::Arc;

use crate::agent::{SourceError, Trial, try_sources};
use crate::cli::failure::Outcome;
use crate::cli::output::print_all;
use crate::list::{Entry, ExchangeList, Source};
use crate::text::Printable;

/// Prints a table of the entries, and returns how many sources gave theirs no value.
pub(super) async fn show_values(list: ExchangeList) -> Outcome<usize> {
    let list = Arc::new(list);
    let trials = try_sources(&list).await;
    let mut table = Vec::new();
    let mut missing = 0;
    for (position, entry) in list.all_positions() {
        let (index, binding) = (entry.index(), list.binding(position));
        let Some((trials, source)) = trials.get(&position).zip(binding.source.as_ref()) else {
            let value = binding
                .initial
                .as_ref()
                .filter(|_| binding.sink.is_none())
                .map(|value| format!("{} (from the list)", entry.for_people(value)));
            table.push((
                index,
                entry.id(),
                vec![value.unwrap_or_else(|| "(no source)".to_owned())],
            ));
            continue;
        };
        table.extend(trials.iter().map(|trial| {
            (index, entry.row(index, &trial.row).id(), findings(entry, source, trial))
        }));
        missing +=
            usize::from(!entry.is_optional && trials.iter().any(|trial| trial.value.is_err()));
    }
    table.sort_by_key(|&(index, ..)| index);

    let width = table.iter().map(|(_, id, _)| id.chars().count()).max().unwrap_or(0);
    print_all(table.into_iter().flat_map(|(index, id, lines)| {
        let head = format!("{:>5}  {id:width$}", index.0);
        let heads = [head].into_iter().chain(std::iter::repeat(" ".repeat(7 + width)));
        heads.zip(lines).map(|(head, line)| Printable(&format!("{head}  {line}")).to_string())
    }))?;
    Ok(missing)
}

fn findings(entry: &Entry, source: &Source, Trial { value, doubts, .. }: &Trial) -> Vec<String> {
    let mut lines = match value {
        Ok(value) => vec![entry.for_people(value)],
        Err(SourceError { cause, seen, remedy }) => {
            let optional = if entry.is_optional { " (optional)" } else { "" };
            let mut lines = vec![
                format!("no value{optional}: {cause}"),
                format!("  from: {}", source.reader.input),
            ];
            lines.extend(seen.iter().map(|seen| format!("   saw: `{seen}`")));
            lines.extend(remedy.iter().map(|remedy| format!("  help: {remedy}")));
            lines
        }
    };
    lines.extend(doubts.iter().map(|doubt| format!("warning: {doubt}")));
    lines
}
