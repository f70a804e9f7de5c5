//! The table that `read --watch` keeps redrawing on a terminal.

use std::collections::{HashMap, VecDeque};
use std::net::SocketAddr;

use console::{Alignment, Term, measure_text_width, pad_str, truncate_str};

use super::sample::Sample;
use crate::cli::tools::item::Item;
use crate::wire::{Reading, Value};

const HISTORY: usize = 24;
const BARS: [char; 8] = ['▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];
const CLEAR_TO_LINE_END: &str = "\x1b[K";
const CLEAR_BELOW: &str = "\x1b[J";

pub(super) struct LiveTable {
    address: SocketAddr,
    /// By name and labels, since rows come and go. Where there was no number, there is a gap.
    history: HashMap<String, VecDeque<Option<f64>>>,
    /// It only grows, so that the sparklines stay in place.
    table_width: usize,
    lines_shown: usize,
}

impl LiveTable {
    pub(super) fn new(address: SocketAddr) -> Self {
        Self { address, history: HashMap::new(), table_width: 0, lines_shown: 0 }
    }

    /// What to print to replace the table that is on the screen.
    pub(super) fn redraw(&mut self, sample: &Sample<'_>) -> String {
        let (height, width) = Term::stdout().size();
        let (height, width) = (usize::from(height).max(4), usize::from(width).saturating_sub(1));
        let mut lines = vec![match &sample.failure {
            None => format!("{}  {}", sample.time, self.address),
            Some(cause) => format!("{}  {cause}", sample.time),
        }];
        lines.extend(self.rows(sample, width));
        if lines.len() >= height {
            let hidden = lines.drain(height - 2..).len();
            lines.push(format!("… and {hidden} more"));
        }

        let back_up = match std::mem::replace(&mut self.lines_shown, lines.len()) {
            0 => String::new(),
            shown => format!("\x1b[{shown}F"),
        };
        let lines: Vec<_> = lines
            .iter()
            .map(|line| format!("{}{CLEAR_TO_LINE_END}", truncate_str(line, width, "…")))
            .collect();
        format!("{back_up}{}{CLEAR_BELOW}", lines.join("\n"))
    }

    fn rows(&mut self, sample: &Sample<'_>, width: usize) -> Vec<String> {
        let extended = |(item, reading): &(Item<'_>, Option<Reading<'_>>)| {
            let id = item.to_string();
            let mut history = self.history.get(&id).cloned().unwrap_or_default();
            history.push_back(match reading {
                Some(Ok(Value::Boolean(flag))) => Some(u8::from(*flag).into()),
                Some(Ok(value)) => value.as_f64(),
                _ => None,
            });
            history.drain(..history.len().saturating_sub(HISTORY));
            (id, history)
        };
        self.history = sample.rows.iter().map(extended).collect();
        let table = sample.table();
        let widest =
            table.iter().map(|row| measure_text_width(row)).fold(self.table_width, usize::max);
        self.table_width = widest.min(width.saturating_sub(HISTORY + 2).max(width / 2));
        let row = |(row, history): (&String, _)| {
            format!(
                "{}  {}",
                pad_str(row, self.table_width, Alignment::Left, Some("…")),
                sparkline(history)
            )
        };
        let histories = sample.rows.iter().map(|(item, _)| &self.history[&item.to_string()]);
        table.iter().zip(histories).map(row).collect()
    }
}

fn sparkline(history: &VecDeque<Option<f64>>) -> String {
    let numbers = || history.iter().flatten().copied();
    let (low, high) = (numbers().fold(f64::MAX, f64::min), numbers().fold(f64::MIN, f64::max));
    let bar = |number: f64| {
        let steps = (1..BARS.len())
            .filter(|&step| (number - low) / (high - low) * BARS.len() as f64 >= step as f64);
        BARS[steps.count()]
    };
    history.iter().map(|number| number.map_or(' ', bar)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cli::tools::item::Counterpart;
    use crate::wire::Element;

    #[test]
    fn a_sparkline_stays_with_its_row_when_another_comes_before_it() {
        let row = |name, number: u8| {
            (Item::bare(Element::Name(name), Counterpart::Unknown), Ok(number.into()))
        };
        let mut table = LiveTable::new(([127, 0, 0, 1], 7).into());
        table.rows(&Sample::new(vec![row("b", 1)]), 80);
        assert_eq!(
            table.rows(&Sample::new(vec![row("a", 5), row("b", 9)]), 80),
            ["a  5  ▁", "b  9  ▁█"]
        );
    }

    #[test]
    fn a_sparkline_spans_its_own_range_and_shows_gaps() {
        assert_eq!(sparkline(&[Some(10.0), None, Some(15.0), Some(20.0)].into()), "▁ ▅█");
        assert_eq!(sparkline(&[Some(3.0), Some(3.0)].into()), "▁▁");
    }
}
