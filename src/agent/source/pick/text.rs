//! One reading of a source. It is parsed once, and only as far as its entries need.

use std::cell::OnceCell;

use super::json::JsonText;
use super::key::KeyValues;
use super::line::SortedLines;

pub(crate) struct Text<'a> {
    whole: &'a str,
    keys: OnceCell<KeyValues<'a>>,
    lines: OnceCell<SortedLines<'a>>,
    json: OnceCell<JsonText<'a>>,
}

impl<'a> Text<'a> {
    pub(crate) fn new(text: &'a str) -> Self {
        let whole = text.trim_start_matches('\u{FEFF}');
        Self { whole, keys: OnceCell::new(), lines: OnceCell::new(), json: OnceCell::new() }
    }

    pub(super) fn whole(&self) -> &'a str {
        self.whole
    }

    pub(super) fn keys(&self) -> &KeyValues<'a> {
        self.keys.get_or_init(|| KeyValues::new(self.whole))
    }

    pub(super) fn lines(&self) -> &SortedLines<'a> {
        self.lines.get_or_init(|| SortedLines::new(self.whole))
    }

    pub(super) fn json(&self) -> &JsonText<'a> {
        self.json.get_or_init(|| JsonText::new(self.whole))
    }
}
