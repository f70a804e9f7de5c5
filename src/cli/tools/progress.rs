//! The progress bar of a long walk.

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

/// Shown on stderr, if that is a terminal, until it is dropped.
pub(super) fn bar(length: usize) -> ProgressBar {
    let style = ProgressStyle::with_template("{wide_bar} {pos}/{len}, {eta} left {msg}");
    let bar = ProgressBar::new(length as u64).with_finish(ProgressFinish::AndClear);
    bar.with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
}
