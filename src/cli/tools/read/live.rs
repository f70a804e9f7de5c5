//! The table that `read --watch` keeps redrawing on a terminal.

use std::collections::VecDeque;
use std::net::SocketAddr;

use console::{Alignment, Term, measure_text_width, pad_str, truncate_str};

use super::sample::Sample;
use crate::wire::Value;

const HISTORY: usize = 24;
const BARS: [char; 8] = ['▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];
const CLEAR_TO_LINE_END: &str = "\x1b[K";
const CLEAR_BELOW: &str = "\x1b[J";

pub(super) struct LiveTable {
    address: SocketAddr,
    /// By item. Where there was no number, there is a gap.
    history: Vec<VecDeque<Option<f64>>>,
    /// It only grows, so that the sparklines stay in place.
    table_width: usize,
    lines_shown: usize,
}

impl LiveTable {
    pub(super) fn new(address: SocketAddr, items: usize) -> Self {
        Self { address, history: vec![VecDeque::new(); items], table_width: 0, lines_shown: 0 }
    }

    /// What to print to replace the table that is on the screen.
    pub(super) fn redraw(&mut self, sample: &Sample<'_>) -> String {
        let (height, width) = Term::stdout().size();
        let (height, width) = (usize::from(height).max(4), usize::from(width).saturating_sub(1));
        let mut lines = vec![match &sample.readings {
            Ok(_) => format!("{}  {}", sample.time, self.address),
            Err(silence) => format!("{}  {silence}", sample.time),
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
        for (history, (_, reading)) in self.history.iter_mut().zip(sample.rows()) {
            history.push_back(match reading {
                Some(Ok(Value::Boolean(flag))) => Some(u8::from(*flag).into()),
                Some(Ok(value)) => value.as_f64(),
                _ => None,
            });
            history.drain(..history.len().saturating_sub(HISTORY));
        }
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
        table.iter().zip(&self.history).map(row).collect()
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

    #[test]
    fn a_sparkline_spans_its_own_range_and_shows_gaps() {
        assert_eq!(sparkline(&[Some(10.0), None, Some(15.0), Some(20.0)].into()), "▁ ▅█");
        assert_eq!(sparkline(&[Some(3.0), Some(3.0)].into()), "▁▁");
    }
}
