//! The checks on what sources read, and their defaults.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use toml::Spanned;

use super::key::{choice, optional};
use super::{pick, resource};
use crate::input::{Document, FileError, one_of};
use crate::list::file::SourceTable;
use crate::list::{Baud, BuiltIn, Input, PathPattern, ReadMode, Resource, Source, SourceReader};
use crate::wire::Type;

const FILE_EVERY: Duration = Duration::from_secs(1);
const COMMAND_EVERY: Duration = Duration::from_secs(10);
const TIMEOUT: Duration = Duration::from_secs(5);
/// Each stream holds its descriptors for as long as the agent runs.
const MAX_FOLLOWED: usize = 64;

#[derive(Clone)]
struct Read {
    reader: Arc<SourceReader>,
    exit_codes: Vec<u8>,
}

/// The sources of one list.
pub(super) struct SourceChecker<'a> {
    document: &'a Document,
    named: BTreeMap<&'a str, Read>,
    /// How each resource is read so far, and where that first stands.
    readers: HashMap<Input, Vec<(Arc<SourceReader>, usize)>>,
    followed: usize,
}

impl<'a> SourceChecker<'a> {
    pub(super) fn new(
        document: &'a Document,
        named: &'a BTreeMap<String, Spanned<SourceTable>>,
    ) -> Result<Self, FileError> {
        let mut checker =
            Self { document, named: BTreeMap::new(), readers: HashMap::new(), followed: 0 };
        for (name, place) in named {
            if let Some(key) = place.get_ref().pick_key() {
                let error = document.error(place, format!("`{key}` is not for a named source"));
                return Err(error.remedy(format!(
                    "put it in each entry's source = {{ from = \"{name}\", … }}"
                )));
            }
            let read = checker.read(place)?;
            checker.named.insert(name, read);
        }
        Ok(checker)
    }

    pub(super) fn check(
        &mut self,
        place: &Spanned<SourceTable>,
        ty: Type,
        has_rows: bool,
    ) -> Result<Source, FileError> {
        let table = place.get_ref();
        let Read { mut reader, exit_codes } = match &table.from {
            Some(name) => self.look_up(name, table)?,
            None => self.read(place)?,
        };
        if has_rows && let Input::One(Resource::File(path)) = &reader.input {
            let pattern = PathPattern { path: path.clone(), has_labels: true };
            if !pattern.label_names().is_empty() {
                reader = self.share(
                    SourceReader { input: Input::Files(pattern), mode: reader.mode },
                    place,
                )?;
            }
        }
        let pick = pick::check(self.document, place, ty, has_rows)?;
        Ok(Source { reader, exit_codes, pick, hold: table.hold.map(|hold| hold.0) })
    }

    fn look_up(&self, place: &Spanned<String>, table: &SourceTable) -> Result<Read, FileError> {
        let name = place.get_ref();
        if let Some(key) = table.read_key() {
            let error = self.document.error(place, format!("`{key}` cannot stand beside `from`"));
            return Err(error.remedy(format!("put it in [source.{name}]")));
        }
        self.named.get(name.as_str()).cloned().ok_or_else(|| {
            let remedy = match self.named.keys().copied().collect::<Vec<_>>().as_slice() {
                [] => format!("add a table [source.{name}] with a `file` or a `command`"),
                names => one_of(name, names),
            };
            self.document.error(place, format!("there is no source `{name}`")).remedy(remedy)
        })
    }

    fn read(&mut self, place: &Spanned<SourceTable>) -> Result<Read, FileError> {
        let table = place.get_ref();
        let input = match &table.builtin {
            Some(name) if table.file.is_some() || table.command.is_some() => {
                return Err(self
                    .document
                    .error(name, "a built-in source has no `file` or `command`")
                    .remedy("keep one of them"));
            }
            Some(_) => Input::BuiltIn(choice(
                self.document,
                &table.builtin,
                &BuiltIn::ALL.map(|each| (each.name(), each)),
            )?),
            None => Input::One(resource::check(
                self.document,
                place,
                table.file.as_ref(),
                table.command.as_ref(),
            )?),
        };
        let reader = SourceReader { mode: self.mode(table, &input)?, input };
        let exit_codes = optional(&table.exit_codes, |codes| self.exit_codes(codes, &reader))?;
        Ok(Read {
            reader: self.share(reader, place)?,
            exit_codes: exit_codes.unwrap_or_else(|| vec![0]),
        })
    }

    fn mode(&self, table: &SourceTable, input: &Input) -> Result<ReadMode, FileError> {
        let (follows, is_file) =
            (table.follow == Some(true), !matches!(input, Input::One(Resource::Command(_))));
        let timeout = table.timeout.map(|timeout| timeout.0);
        match (&table.every, &table.baud) {
            (Some(every), _) if follows => Err(self
                .document
                .error(every, "a followed source is read as it speaks")
                .remedy("remove `every`")),
            (_, Some(baud)) if !(follows && is_file) => Err(self
                .document
                .error(baud, "`baud` is for a serial port")
                .remedy("give the port as `file`, with follow = true")),
            (_, baud) if follows => {
                Ok(ReadMode::Follow { baud: optional(baud, |baud| self.baud(baud))?, timeout })
            }
            (every, _) => {
                let usual = if is_file { FILE_EVERY } else { COMMAND_EVERY };
                let every = every.as_ref().map_or(usual, |every| every.get_ref().0);
                Ok(ReadMode::Poll { every, timeout: timeout.unwrap_or(TIMEOUT) })
            }
        }
    }

    fn baud(&self, place: &Spanned<i64>) -> Result<Baud, FileError> {
        Baud::new(*place.get_ref()).ok_or_else(|| {
            let rates = Baud::RATES.map(|(rate, _)| rate.to_string()).join(", ");
            self.document
                .error(place, "a port cannot be set to this speed")
                .remedy(format!("use one of: {rates}"))
        })
    }

    fn exit_codes(
        &self,
        place: &Spanned<Vec<i64>>,
        reader: &SourceReader,
    ) -> Result<Vec<u8>, FileError> {
        if !matches!(
            reader,
            SourceReader { input: Input::One(Resource::Command(_)), mode: ReadMode::Poll { .. } }
        ) {
            return Err(self
                .document
                .error(place, "`exit-codes` is for a command that ends")
                .remedy("remove it"));
        }
        let codes: Option<Vec<u8>> =
            place.get_ref().iter().map(|&code| code.try_into().ok()).collect();
        codes.filter(|codes| !codes.is_empty()).ok_or_else(|| {
            self.document
                .error(place, "these are no exit codes")
                .remedy("list some from 0 to 255, as in [0, 64]")
        })
    }

    /// The one reader that stands for all that are equal to `reader`.
    fn share(
        &mut self,
        reader: SourceReader,
        place: &Spanned<SourceTable>,
    ) -> Result<Arc<SourceReader>, FileError> {
        let others = self.readers.entry(reader.input.clone()).or_default();
        if let Some((equal, _)) = others.iter().find(|(other, _)| **other == reader) {
            return Ok(Arc::clone(equal));
        }
        if let (Input::One(Resource::File(_)), Some((other, offset))) =
            (&reader.input, others.first())
            && (reader.is_stream() || other.is_stream())
        {
            let line = self.document.line_at(*offset).0;
            let problem = format!(
                "line {line} reads this file in another way, and each would take the other's lines"
            );
            return Err(self
                .document
                .error(place, problem)
                .remedy("name it once in a [source.NAME], and use `from`"));
        }
        if reader.is_stream() && !matches!(reader.input, Input::One(_)) {
            return Err(self
                .document
                .error(place, "only one file or command can be followed")
                .remedy("remove `follow`"));
        }
        self.followed += usize::from(reader.is_stream());
        if self.followed > MAX_FOLLOWED {
            let error = self
                .document
                .error(place, format!("the list follows more than {MAX_FOLLOWED} sources"));
            return Err(error.remedy("have one command print the lines of several"));
        }
        let reader = Arc::new(reader);
        others.push((Arc::clone(&reader), place.span().start));
        Ok(reader)
    }
}
