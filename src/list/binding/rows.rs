//! An entry that stands for many: one for each file, member or match that its source finds.

use super::Pattern;
use crate::list::EntryLabels;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Rows {
    /// How many indices it takes, from its own on.
    pub(crate) count: u16,
    /// Of the labels that its source gives each row.
    pub(crate) label_names: Vec<String>,
    /// For a label's name, the values that make no row.
    pub(crate) exclude: Vec<(String, Pattern)>,
}

impl Rows {
    pub(crate) fn excludes(&self, labels: &EntryLabels) -> bool {
        self.exclude
            .iter()
            .any(|(name, pattern)| labels.get(name).is_some_and(|value| pattern.matches(value)))
    }
}
