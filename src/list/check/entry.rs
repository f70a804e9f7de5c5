//! The checks on one entry by itself.

use std::collections::{BTreeMap, HashSet};
use std::time::Duration;

use toml::Spanned;

use super::key::{choice, is_spelled, optional};
use super::source::SourceChecker;
use super::{number, rows, sink};
use crate::input::{Document, FileError, one_of, parse_period};
use crate::list::entry::is_less;
use crate::list::file::{EntryTable, Scalar};
use crate::list::series::MAX_NAME;
use crate::list::{Access, Binding, Encoding, Entry, Kind, ReadMode, Source, Topic, series};
use crate::wire::extension::Mark;
use crate::wire::{Index, Type, Value};

/// For an entry of a stream without a `timeout`, so that a sensor which has died loses its value.
const STREAM_MAX_AGE: Duration = Duration::from_secs(120);

pub(super) fn check(
    document: &Document,
    table: &EntryTable,
    sources: &mut SourceChecker<'_>,
) -> Result<(Entry, Binding), FileError> {
    let checker = Checker { document, table, ty: ty(document, &table.ty)? };
    let ty = checker.ty;
    let entry = Entry {
        index: checker.index()?,
        name: checker.identifier("name", &table.name, "tank_level")?,
        labels: optional(&table.labels, |labels| rows::labels(document, labels))?
            .unwrap_or_default(),
        is_optional: table.optional,
        ty,
        unit: optional(&table.unit, |unit| checker.identifier("unit", unit, "celsius"))?,
        description: table.description.clone().filter(|text| !text.trim().is_empty()),
        access: choice(
            document,
            &table.access,
            &Access::ALL.map(|access| (access.name(), access)),
        )?,
        kind: choice(document, &table.kind, &Kind::ALL.map(|kind| (kind.name(), kind)))?,
        min: optional(&table.min, |min| checker.bound("min", min))?,
        max: optional(&table.max, |max| checker.bound("max", max))?,
        poll_interval: table.poll_interval.map(|interval| interval.0),
        states: optional(&table.states, |states| checker.states(states))?.unwrap_or_default(),
        topic: checker.topic()?,
        deadband: optional(&table.deadband, |band| checker.deadband(band))?.unwrap_or_default(),
    };
    let source = optional(&table.source, |source| sources.check(source, ty, table.rows.is_some()))?;
    let binding = Binding {
        initial: optional(&table.value, |value| number::value(document, value, ty))?,
        persist: table.persist.as_ref().is_some_and(|persist| *persist.get_ref()),
        sink: optional(&table.sink, |sink| sink::check(document, sink, ty, source.as_ref()))?,
        rows: rows::check(document, table, &entry, source.as_ref())?,
        max_age: checker.max_age(source.as_ref())?,
        source,
    };
    checker.values_agree(&entry, &binding)?;
    checker.settings_agree(&entry, &binding)?;
    Ok((entry, binding))
}

fn ty(document: &Document, word: &Spanned<String>) -> Result<Type, FileError> {
    let text = word.get_ref();
    let is_meant = |ty: &Type| [ty.name(), ty.tag()].iter().any(|name| is_spelled(text, name));
    Type::ALL.into_iter().find(is_meant).ok_or_else(|| {
        let remedy = one_of(text, &Type::ALL.map(Type::name));
        document.error(word, format!("unknown type `{text}`")).remedy(remedy)
    })
}

struct Checker<'a> {
    document: &'a Document,
    table: &'a EntryTable,
    ty: Type,
}

impl Checker<'_> {
    fn refuse<T, U>(
        &self,
        place: &Spanned<T>,
        problem: String,
        remedy: &str,
    ) -> Result<U, FileError> {
        Err(self.document.error(place, problem).remedy(remedy))
    }

    fn index(&self) -> Result<Index, FileError> {
        let place = &self.table.index;
        let problem = match u16::try_from(*place.get_ref()).map(Index) {
            Ok(Mark::INDEX) => {
                let problem = "index 65535 is reserved for announcing the catalog".to_owned();
                return self.refuse(
                    place,
                    problem,
                    "give the entry an unused index from 100 to 65534",
                );
            }
            Ok(index) if index >= Index::FIRST_USER => return Ok(index),
            Ok(index) => format!("index {index} is reserved by the protocol"),
            Err(_) => format!("index {} is out of range", place.get_ref()),
        };
        self.refuse(place, problem, "use 100 to 65534")
    }

    fn identifier(
        &self,
        key: &str,
        place: &Spanned<String>,
        example: &str,
    ) -> Result<String, FileError> {
        let text = place.get_ref();
        if series::is_name(text) {
            return Ok(text.clone());
        }
        let remedy = format!(
            "start with a letter and use at most {MAX_NAME} of a-z, A-Z, 0-9 and _, as in `{example}`"
        );
        self.refuse(place, format!("this {key} cannot be part of a metric's name"), &remedy)
    }

    fn bound(&self, key: &str, place: &Spanned<Scalar>) -> Result<Value<'static>, FileError> {
        self.needs_number(key, place)?;
        number::value(self.document, place, self.ty)
    }

    fn needs_number<T>(&self, key: &str, place: &Spanned<T>) -> Result<(), FileError> {
        number::needed(self.document, key, place, self.ty)
    }

    fn states(
        &self,
        place: &Spanned<BTreeMap<String, String>>,
    ) -> Result<Vec<(i64, String)>, FileError> {
        if !self.ty.is_integer() {
            let problem = format!("`states` is for integers, and this entry is a {}", self.ty);
            return self.refuse(place, problem, "remove it, or change the type");
        }
        let mut states = BTreeMap::new();
        let mut names = HashSet::new();
        for (key, name) in place.get_ref() {
            let number =
                Value::parse_unambiguous(self.ty, key).ok().and_then(|value| value.as_i64());
            let Some(number) = number else {
                let problem = format!("the state `{key}` is not a {}", self.ty);
                return self.refuse(
                    place,
                    problem,
                    "write states = { 0 = \"off\", 1 = \"running\" }",
                );
            };
            if name.is_empty()
                || !names.insert(name)
                || states.insert(number, name.clone()).is_some()
            {
                let problem = format!("the state {key} = \"{name}\" is empty or repeats another");
                return self.refuse(
                    place,
                    problem,
                    "give each number once, with a name of its own",
                );
            }
        }
        Ok(states.into_iter().collect())
    }

    fn topic(&self) -> Result<Option<Topic>, FileError> {
        let encoding = self.table.encoding.as_ref();
        let Some(place) = &self.table.topic else {
            return encoding.map_or(Ok(None), |encoding| {
                self.refuse(
                    encoding,
                    "`encoding` belongs to a topic".to_owned(),
                    "add `topic`, or remove it",
                )
            });
        };
        match u8::try_from(*place.get_ref()) {
            Ok(number) if Topic::NUMBERS.contains(&number) => {
                let encoding = choice(
                    self.document,
                    &self.table.encoding,
                    &Encoding::ALL.map(|own| (own.name(), own)),
                )?;
                Ok(Some(Topic { number, encoding }))
            }
            _ => self.refuse(
                place,
                format!("topic {} is out of range", place.get_ref()),
                "use 1 to 63",
            ),
        }
    }

    fn deadband(&self, place: &Spanned<f64>) -> Result<f64, FileError> {
        self.needs_number("deadband", place)?;
        match *place.get_ref() {
            band if band.is_finite() && band >= 0.0 => Ok(band),
            _ => self.refuse(
                place,
                "this deadband is no distance".to_owned(),
                "use a number from 0 up",
            ),
        }
    }

    fn max_age(&self, source: Option<&Source>) -> Result<Option<Duration>, FileError> {
        let Some(place) = &self.table.max_age else {
            return Ok(source.and_then(|source| {
                let ReadMode::Follow { timeout, .. } = source.reader.mode else { return None };
                // The silence is the failure from which a `hold` counts.
                Some(timeout.unwrap_or(STREAM_MAX_AGE) + source.hold.unwrap_or_default())
            }));
        };
        let text = &place.get_ref().text;
        if is_spelled(text, "never") {
            return Ok(None);
        }
        let max_age = parse_period(text);
        max_age.map(Some).map_err(|problem| self.document.problem_at(place.span().start, problem))
    }

    fn values_agree(&self, entry: &Entry, binding: &Binding) -> Result<(), FileError> {
        if let (Some(min), Some(max), Some(place)) = (&entry.min, &entry.max, &self.table.max)
            && is_less(max, min)
        {
            return self.refuse(place, format!("`max` is below the `min` of {min}"), "swap them");
        }
        if let (Some(value), Some(place)) = (&binding.initial, &self.table.value)
            && let Err(misfit) = entry.check_bounds(value)
        {
            let problem = format!("the value {value} is out of bounds: {misfit}");
            return self.refuse(place, problem, "change the value or the bound");
        }
        Ok(())
    }

    fn settings_agree(&self, entry: &Entry, binding: &Binding) -> Result<(), FileError> {
        const MAKE_WRITABLE: &str = "add access = \"read-write\" or \"local-write\"";
        let table = self.table;
        let read_only = entry.access == Access::ReadOnly;
        if let Some(kind) = &table.kind
            && entry.kind == Kind::Counter
        {
            self.needs_number("counter", kind)?;
        }
        if let Some(sink) = table.sink.as_ref().filter(|_| read_only) {
            return self.refuse(
                sink,
                "a read-only entry never uses its sink".to_owned(),
                MAKE_WRITABLE,
            );
        }
        if let Some(persist) = table.persist.as_ref().filter(|_| binding.persist) {
            if read_only {
                let problem = "`persist` keeps written values, and this entry is read-only";
                return self.refuse(persist, problem.to_owned(), MAKE_WRITABLE);
            }
            if table.max_age.is_some() && binding.max_age.is_some() {
                let problem = "a value's age is not known after a restart";
                return self.refuse(persist, problem.to_owned(), "remove `persist` or `max-age`");
            }
        }
        if let (Some(source), Some(place)) = (&binding.source, &table.max_age)
            && let ReadMode::Poll { every, .. } = source.reader.mode
            && binding.max_age.is_some_and(|max_age| max_age <= every)
        {
            let every = humantime::format_duration(every);
            let problem = format!("the value would expire between reads, which are {every} apart");
            return self.refuse(place, problem, "make `max-age` longer than the source's `every`");
        }
        Ok(())
    }
}
