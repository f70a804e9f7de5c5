//! Cuts a long fleet file into pieces. Parsed whole, TOML takes more memory for each device than
//! the master does to poll it.

mod headers;
#[cfg(test)]
mod tests;

use std::iter;
use std::ops::Range;

use self::headers::Headers;
use super::limits::{MAX_DEVICES, too_many_devices};
use crate::input::{Document, FileError};

/// How many bytes of devices are parsed at once.
pub(super) const PIECE_SIZE: usize = 64 << 10;

/// Whole tables from several places in a file.
#[derive(Default)]
struct Piece {
    runs: Vec<Run>,
    size: usize,
}

/// Lines that follow each other in the file.
struct Run {
    bytes: Range<usize>,
    /// Counted from 0.
    lines: Range<usize>,
}

/// Gives the head, which is the file without its later devices, and those in pieces of about
/// `size` bytes. Every line keeps its number.
///
/// A device's subtables go with it, wherever they stand. The first devices stay in the head, where
/// the parser sees any clash with another meaning of `device`.
pub(super) fn split(
    document: &Document,
    size: usize,
) -> Result<(Document, impl Iterator<Item = Document>), FileError> {
    let text = document.text();
    let (mut head, mut later) = (Piece::default(), Vec::<Piece>::new());
    let mut headers = Headers::new(text).peekable();
    let mut section = Run { bytes: 0..0, lines: 0..0 };
    let mut devices = 0;

    section = section.following(text, headers.peek().map(|first| first.offset));
    head.push(&section);
    while let Some(header) = headers.next() {
        section = section.following(text, headers.peek().map(|next| next.offset));
        if header.first_key != "device" {
            head.push(&section);
            continue;
        }
        if header.adds_element {
            if devices == MAX_DEVICES {
                return Err(too_many_devices(document.path()));
            }
            if devices > 0 && later.last().unwrap_or(&head).size >= size {
                later.push(Piece::default());
            }
            devices += 1;
        }
        later.last_mut().unwrap_or(&mut head).push(&section);
    }
    Ok((head.cut_from(document), later.into_iter().map(|piece| piece.cut_from(document))))
}

impl Run {
    /// The lines from the end of these up to byte `end`, or else to the end of `text`.
    fn following(&self, text: &str, end: Option<usize>) -> Self {
        let bytes = self.bytes.end..end.unwrap_or(text.len());
        let count = text[bytes.clone()].bytes().filter(|&byte| byte == b'\n').count();
        Self { bytes, lines: self.lines.end..self.lines.end + count }
    }
}

impl Piece {
    fn push(&mut self, Run { bytes, lines }: &Run) {
        self.size += bytes.len();
        match self.runs.last_mut().filter(|last| last.bytes.end == bytes.start) {
            Some(last) => (last.bytes.end, last.lines.end) = (bytes.end, lines.end),
            None => self.runs.push(Run { bytes: bytes.clone(), lines: lines.clone() }),
        }
    }

    /// With blank lines for those between its runs.
    fn cut_from(&self, document: &Document) -> Document {
        let first_line = self.runs.first().map_or(0, |run| run.lines.start);
        let (mut text, mut line) = (String::with_capacity(self.size), first_line);
        for run in &self.runs {
            text.extend(iter::repeat_n('\n', run.lines.start - line));
            text.push_str(&document.text()[run.bytes.clone()]);
            line = run.lines.end;
        }
        document.part(text, first_line)
    }
}
