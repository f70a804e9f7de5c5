//! `marathontp check --run`

use std::sync::Arc;

use crate::agent::{SourceError, Trial, try_sources};
use crate::cli::failure::Outcome;
use crate::cli::output::print_all;
use crate::list::{Binding, Entry, ExchangeList};
use crate::text::Printable;

/// Prints a table of the entries, and returns how many sources gave theirs no value.
pub(super) async fn show_values(list: ExchangeList) -> Outcome<usize> {
    let list = Arc::new(list);
    let trials = try_sources(&list).await;
    let width = list.entries().iter().map(|entry| entry.name().len()).max().unwrap_or(0);
    print_all(list.positions().flat_map(|(position, entry)| {
        let lines = findings(entry, list.binding(position), trials.get(&position));
        let head = format!("{:>5}  {:width$}", entry.index().0, entry.name());
        let heads = [head.clone()].into_iter().chain(std::iter::repeat(" ".repeat(head.len())));
        heads.zip(lines).map(|(head, line)| format!("{head}  {}", Printable(&line)))
    }))?;
    Ok(trials.values().filter(|trial| trial.value.is_err()).count())
}

fn findings(entry: &Entry, binding: &Binding, trial: Option<&Trial>) -> Vec<String> {
    let (Some(Trial { value, doubts }), Some(source)) = (trial, &binding.source) else {
        return vec![match &binding.initial {
            Some(value) => format!("{} (from the list)", entry.for_people(value)),
            None => "(no source)".to_owned(),
        }];
    };
    let mut lines = match value {
        Ok(value) => vec![entry.for_people(value)],
        Err(SourceError { cause, seen, remedy }) => {
            let mut lines =
                vec![format!("no value: {cause}"), format!("  from: {}", source.reader.resource)];
            lines.extend(seen.iter().map(|seen| format!("   saw: `{seen}`")));
            lines.extend(remedy.iter().map(|remedy| format!("  help: {remedy}")));
            lines
        }
    };
    lines.extend(doubts.iter().map(|doubt| format!("warning: {doubt}")));
    lines
}
