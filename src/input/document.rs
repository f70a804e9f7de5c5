//! Reads a file within a limit, decodes it, and keeps its text so that errors can point into it.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use toml::Spanned;
use toml_parser::lexer::TokenKind;

use super::error::{find_lookalike, reword};
use super::{FileError, Problem};

/// The first word of a key file.
pub(crate) const KEY_FILE_MAGIC: &str = "marathontp-key";
/// Limits on the TOML parser's memory: it takes about 50 bytes per token and a kilobyte per table.
const MAX_TOKENS: usize = 8_000_000;
const MAX_TABLES: usize = 1_000_000;
/// Of brackets and braces. The parser has a higher limit, which its error does not name.
const MAX_DEPTH: usize = 32;

/// The maximum size of an input file.
#[derive(Clone, Copy, Debug)]
pub(crate) struct SizeLimit {
    pub(crate) mebibytes: u64,
}

impl SizeLimit {
    pub(crate) fn check(self, document: &Document) -> Result<(), FileError> {
        let fits = document.text.len() as u64 <= self.mebibytes << 20;
        if fits { Ok(()) } else { Err(self.refuse(&document.path)) }
    }

    pub(crate) fn read(self, path: &Path) -> Result<Vec<u8>, FileError> {
        read_at_most(path, self.mebibytes << 20)?.ok_or_else(|| self.refuse(path))
    }

    fn refuse(self, path: &Path) -> FileError {
        FileError::new(path, format!("the file is over the limit of {} MiB", self.mebibytes))
    }
}

#[derive(Debug)]
pub(crate) struct Document {
    path: PathBuf,
    text: String,
}

impl Document {
    pub(crate) fn new(path: impl Into<PathBuf>, text: impl Into<String>) -> Self {
        Self { path: path.into(), text: text.into() }
    }

    pub(crate) fn read(path: &Path, limit: SizeLimit) -> Result<Self, FileError> {
        Self::from_bytes(path, &limit.read(path)?)
    }

    pub(crate) fn from_bytes(path: &Path, bytes: &[u8]) -> Result<Self, FileError> {
        Self::decode(path, bytes, Encoding::default(), "save the file as UTF-8")
    }

    /// `remedy` goes in the error if `bytes` are not in `encoding`.
    pub(crate) fn decode(
        path: &Path,
        bytes: &[u8],
        encoding: Encoding,
        remedy: &str,
    ) -> Result<Self, FileError> {
        let text = encoding.decode(bytes).map_err(|undecodable| {
            let end = undecodable.before.len();
            Self::new(path, undecodable.before).error_at(end, undecodable.problem).remedy(remedy)
        })?;
        // A syntax error would quote a line of the file, and so show the key.
        if text.split_whitespace().next() == Some(KEY_FILE_MAGIC) {
            return Err(
                FileError::new(path, "this is a key file").remedy("give it as the key-file")
            );
        }
        Ok(Self::new(path, text))
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    pub(crate) fn text(&self) -> &str {
        &self.text
    }

    /// The directory that the paths in this file are relative to.
    pub(crate) fn directory(&self) -> &Path {
        self.path.parent().unwrap_or(Path::new(""))
    }

    pub(crate) fn parse_toml<T: DeserializeOwned>(&self) -> Result<T, FileError> {
        self.check_toml_size()?;
        toml::from_str(&self.text).map_err(|error| {
            let problem = reword(error.message());
            match error.span() {
                Some(span) => {
                    let lookalike = find_lookalike(self.line_at(span.start).1);
                    self.problem_at(span.start, lookalike.unwrap_or(problem))
                }
                None => FileError::from_problem(&self.path, problem),
            }
        })
    }

    /// Caps tokens and tables: a file of a few megabytes could otherwise take gigabytes to parse.
    pub(crate) fn check_toml_size(&self) -> Result<(), FileError> {
        use TokenKind::{
            Dot, LeftCurlyBracket, LeftSquareBracket, RightCurlyBracket, RightSquareBracket,
        };
        let (mut tables, mut depth) = (0, 0_usize);
        for (before, token) in toml_parser::Source::new(&self.text).lex().enumerate() {
            match token.kind() {
                Dot => tables += 1,
                LeftCurlyBracket | LeftSquareBracket => (tables, depth) = (tables + 1, depth + 1),
                RightCurlyBracket | RightSquareBracket => depth = depth.saturating_sub(1),
                _ => {}
            }
            let limit = match (before > MAX_TOKENS, tables > MAX_TABLES, depth > MAX_DEPTH) {
                (true, ..) => format!("{MAX_TOKENS} keys, values, signs and spaces"),
                (_, true, _) => format!("{MAX_TABLES} opening brackets, braces and dots"),
                (.., true) => format!("{MAX_DEPTH} open brackets and braces"),
                _ => continue,
            };
            return Err(FileError::new(
                &self.path,
                format!("the file is over the limit of {limit}"),
            ));
        }
        Ok(())
    }

    pub(crate) fn error<T>(&self, item: &Spanned<T>, problem: impl Display) -> FileError {
        self.error_at(item.span().start, problem)
    }

    pub(crate) fn error_at(&self, offset: usize, problem: impl Display) -> FileError {
        self.problem_at(offset, Problem::without_remedy(problem))
    }

    pub(crate) fn problem_at(&self, offset: usize, problem: Problem) -> FileError {
        let (number, line) = self.line_at(offset);
        FileError::from_problem(&self.path, problem).at_line(number, line)
    }

    /// An error at line `number` of a JSON or YAML file. A lookalike character, such as a curly
    /// quote, may be harmless there, so it only replaces the remedy and not the cause.
    pub(crate) fn problem_on_line(&self, number: usize, problem: Problem) -> FileError {
        let line = self.text.lines().nth(number.saturating_sub(1)).unwrap_or_default();
        let remedy = find_lookalike(line).map(|found| found.to_string()).or(problem.remedy);
        FileError::from_problem(&self.path, Problem { remedy, ..problem }).at_line(number, line)
    }

    /// The number, from 1, and the text of the line that holds byte `offset`.
    pub(crate) fn line_at(&self, offset: usize) -> (usize, &str) {
        let before = self.text.as_bytes().get(..offset).unwrap_or(self.text.as_bytes());
        let breaks = before.iter().filter(|&&byte| byte == b'\n').count();
        (breaks + 1, self.text.lines().nth(breaks).unwrap_or_default())
    }
}

/// The file's bytes, or `None` if it has more than `limit`.
pub(super) fn read_at_most(path: &Path, limit: u64) -> Result<Option<Vec<u8>>, FileError> {
    let bytes = File::open(path).and_then(|file| take_at_most(&file, limit));
    bytes.map_err(|error| FileError::unreadable(path, &error))
}

fn take_at_most(file: &File, limit: u64) -> io::Result<Option<Vec<u8>>> {
    if file.metadata()?.len() > limit {
        return Ok(None);
    }
    // Pipes and devices report no length, so limit the read as well.
    let mut bytes = Vec::new();
    let length = file.take(limit + 1).read_to_end(&mut bytes)?;
    Ok((length as u64 <= limit).then_some(bytes))
}

/// A text encoding, given by a byte-order mark or a setting, and otherwise UTF-8. Never guessed.
#[derive(Clone, Copy, Default)]
pub(crate) struct Encoding(#[cfg(feature = "encodings")] Option<&'static encoding_rs::Encoding>);

/// Bytes that are not text in their encoding.
pub(super) struct Undecodable {
    /// The text before the first invalid byte.
    pub(super) before: String,
    pub(super) problem: String,
}

impl Encoding {
    /// From a label of the WHATWG's Encoding Standard.
    #[cfg(feature = "master")]
    pub(crate) fn named(label: &str) -> Result<Self, Problem> {
        let known = encoding_rs::Encoding::for_label_no_replacement(label.as_bytes());
        known.map(|encoding| Self(Some(encoding))).ok_or_else(|| {
            let remedy = "name one as browsers do, such as \"windows-1250\" or \"shift_jis\"";
            Problem::new(format!("`{label:.80}` is no encoding"), remedy)
        })
    }

    /// Decodes `bytes` and strips the byte-order mark. In text without any LF, each CR becomes LF.
    pub(super) fn decode(self, bytes: &[u8]) -> Result<String, Undecodable> {
        let (text, failed_as) = self.decode_lossily(bytes);
        let refuse = |at, problem| {
            let before = text.split(at).next().unwrap_or_default().to_owned();
            Err(Undecodable { before, problem })
        };
        if text.contains('\0') {
            return refuse('\0', "this is not a text file, or it is UTF-16".to_owned());
        }
        if let Some(name) = failed_as {
            return refuse(char::REPLACEMENT_CHARACTER, format!("this line is not {name}"));
        }
        let text = text.trim_start_matches('\u{FEFF}');
        Ok(if text.contains('\n') { text.to_owned() } else { text.replace('\r', "\n") })
    }

    /// The text, and the encoding's name if some bytes had to be replaced.
    fn decode_lossily(self, bytes: &[u8]) -> (std::borrow::Cow<'_, str>, Option<&'static str>) {
        #[cfg(feature = "encodings")]
        {
            let (text, used, has_errors) = self.0.unwrap_or(encoding_rs::UTF_8).decode(bytes);
            (text, has_errors.then(|| used.name()))
        }
        #[cfg(not(feature = "encodings"))]
        (String::from_utf8_lossy(bytes), str::from_utf8(bytes).is_err().then_some("UTF-8"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_endless_file_is_refused_at_the_limit() {
        let error = Document::read(Path::new("/dev/zero"), SizeLimit { mebibytes: 1 }).unwrap_err();
        assert_eq!(error.to_string(), "/dev/zero: the file is over the limit of 1 MiB");
    }

    const TEXT: &str = "site = \"Québec – 5 €\"\n";

    fn decode(bytes: impl AsRef<[u8]>) -> Result<String, String> {
        Encoding::default().decode(bytes.as_ref()).map_err(|bad| bad.before)
    }

    #[test]
    fn a_mark_and_the_kind_of_line_end_do_not_count() {
        for saved in [TEXT.to_owned(), format!("\u{FEFF}{TEXT}"), TEXT.replace('\n', "\r")] {
            assert_eq!(decode(saved).as_deref(), Ok(TEXT));
        }
    }

    #[cfg(feature = "encodings")]
    #[test]
    fn a_mark_names_the_encoding() {
        for to_bytes in [u16::to_le_bytes, u16::to_be_bytes] {
            let saved: Vec<_> =
                format!("\u{FEFF}{TEXT}").encode_utf16().flat_map(to_bytes).collect();
            assert_eq!(decode(saved).as_deref(), Ok(TEXT));
        }
    }

    #[test]
    fn other_bytes_are_refused_where_they_start() {
        for (bytes, before) in [
            (&b"a\nPlze\xf2"[..], "a\nPlze"),
            (b"caf\xc3\xa9\ncaf\xe9", "café\ncaf"),
            (b"a\0\n\0", "a"),
            (b"PK\x03\x04\0\0", "PK\x03\x04"),
        ] {
            assert_eq!(decode(bytes), Err(before.to_owned()));
        }
    }
}
