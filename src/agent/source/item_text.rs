//! What the text of one file or command gives one entry.

use std::time::Instant;

use super::error::SourceError;
use super::pick::{Picker, Text};
use super::poll::Reading;
use super::round::Listing;
use super::sample::{RowsSample, Timed};
use crate::list::{Binding, EntryLabels, Rows};

pub(super) struct ItemText<'a, 't> {
    pub(super) labels: &'a EntryLabels,
    pub(super) text: &'a Text<'t>,
    /// When the text was true, or why the entry cannot use it.
    pub(super) as_of: Result<Instant, SourceError>,
}

impl ItemText<'_, '_> {
    pub(super) fn value(self, picker: Picker<'_>) -> Timed {
        let as_of = self.as_of?;
        Ok((picker.value(self.text).map_err(|miss| picker.explain(miss, self.text))?, as_of))
    }

    fn rows(
        self,
        picker: Picker<'_>,
        rows: &Rows,
    ) -> Result<Vec<(EntryLabels, Timed)>, SourceError> {
        let as_of = self.as_of?;
        let found = picker.rows(self.text).map_err(|miss| picker.explain(miss, self.text))?;
        let wanted = found.into_iter().filter(|(own, _)| !rows.excludes(own));
        Ok(wanted
            .map(|(own, value)| (self.labels.joined(&own), value.map(|value| (value, as_of))))
            .collect())
    }
}

pub(super) fn pick_rows<'a, 't: 'a>(
    picker: Picker<'_>,
    rows: &Rows,
    listed: Option<&Listing>,
    items: impl IntoIterator<Item = ItemText<'a, 't>>,
) -> RowsSample {
    let mut sample = RowsSample::default();
    if let Some(Listing { selected, left_out }) = listed {
        sample.items = Some(selected.clone());
        sample.dropped = left_out.iter().filter(|item| !rows.excludes(item)).count();
    }
    let is_one_row_each = picker.pick.label_names().is_empty();
    for item in items.into_iter().filter(|item| !rows.excludes(item.labels)) {
        let labels = item.labels.clone();
        if is_one_row_each && !labels.is_empty() {
            sample.add(labels, item.value(picker));
            continue;
        }
        match item.rows(picker, rows) {
            Ok(found) => {
                sample.read.insert(labels);
                found.into_iter().for_each(|(row, value)| sample.add(row, value));
            }
            Err(error) => _ = sample.failed.insert(labels, error),
        }
    }
    sample
}

/// When `reading` was true, if its exit status and its age do for the entry.
pub(super) fn usable_as_of(
    reading: &Result<Reading, SourceError>,
    binding: &Binding,
    now: Instant,
) -> Result<Instant, SourceError> {
    let reading = reading.as_ref().map_err(Clone::clone)?;
    if let (Some(exit), Some(source)) = (&reading.exit, &binding.source)
        && !exit.code().is_some_and(|code| source.exit_codes.contains(&code))
    {
        let (failure, output) =
            (SourceError::from(exit.to_error()), String::from_utf8_lossy(&reading.output));
        return Err(match exit.code().filter(|_| !output.trim().is_empty()) {
            Some(code) => failure.seen(output.trim()).remedy(format!(
                "if its output is good all the same, add {code} to `exit-codes`, as in [0, {code}]"
            )),
            None => failure,
        });
    }
    let Some(max_age) = binding.max_age else { return Ok(now) };
    reading.as_of.filter(|&as_of| now <= as_of + max_age).ok_or_else(|| {
        SourceError::new(format!(
            "not written within the max-age of {}",
            humantime::format_duration(max_age)
        ))
        .remedy("check the program that writes it")
    })
}
