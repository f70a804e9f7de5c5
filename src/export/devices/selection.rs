//! What a query asks of the fleet.

use std::collections::BTreeMap;

use serde::de::DeserializeOwned;
use serde::de::value::{Error, StrDeserializer};

use super::column::ColumnChoice;
use super::filter::Filter;
use super::order::{Direction, SortBy};
use crate::list::{Named, series};

const DEFAULT_LIMIT: usize = 100;
const MAX_LIMIT: usize = 1000;
// Each word and each label is looked for in each device.
const MAX_SEARCH: usize = 255;
const MAX_LABELS: usize = 16;

pub(crate) struct Selection<'a> {
    pub(super) filter: Filter<'a>,
    pub(super) column: Option<ColumnChoice<'a>>,
    pub(super) sort: SortBy,
    pub(super) direction: Direction,
    pub(super) offset: usize,
    pub(super) limit: usize,
}

#[derive(Clone, Copy)]
struct Query<'a>(&'a [(String, String)]);

impl<'a> Selection<'a> {
    /// From a query's decoded names and values. The error is for the caller to read.
    pub(crate) fn parse(parameters: &'a [(String, String)]) -> Result<Self, String> {
        let query = Query(parameters);
        let (column, sort) = (query.column()?, query.keyword("sort")?.unwrap_or_default());
        if sort == SortBy::Value && column.is_none() {
            return Err("`sort=value` needs a `column`".to_owned());
        }
        Ok(Self {
            filter: query.filter()?,
            column,
            sort,
            direction: query.keyword("order")?.unwrap_or_default(),
            offset: query.number("offset", usize::MAX)?.unwrap_or(0),
            limit: query.number("limit", MAX_LIMIT)?.unwrap_or(DEFAULT_LIMIT),
        })
    }
}

impl<'a> Query<'a> {
    fn filter(self) -> Result<Filter<'a>, String> {
        let search = self.text("search").unwrap_or_default();
        if search.chars().count() > MAX_SEARCH {
            return Err(format!("`search` may have {MAX_SEARCH} characters"));
        }
        if self.all("label").count() > MAX_LABELS {
            return Err(format!("give `label` {MAX_LABELS} times at most"));
        }
        let mut labels = BTreeMap::<_, Vec<_>>::new();
        for label in self.all("label") {
            let (name, value) = label.split_once('=').ok_or("`label` must be NAME=VALUE")?;
            labels.entry(name).or_default().push(value);
        }
        Ok(Filter {
            words: search.to_lowercase().split_whitespace().map(str::to_owned).collect(),
            labels,
            condition: self.keyword("condition")?,
            cause: self.text("cause"),
        })
    }

    fn column(self) -> Result<Option<ColumnChoice<'a>>, String> {
        let Some(text) = self.text("column") else { return Ok(None) };
        let entries = Named::parse(text)
            .ok_or("`column` must be an entry's name, or NAME{LABEL=VALUE} to choose rows")?;
        let per = self.text("per");
        if per.is_some_and(|name| !series::is_identifier(name)) {
            return Err("`per` must be an entry's name".to_owned());
        }
        Ok(Some(ColumnChoice { entries, unit: self.text("unit"), per }))
    }

    fn keyword<T: DeserializeOwned>(self, name: &'static str) -> Result<Option<T>, String> {
        let parse = |text| T::deserialize(StrDeserializer::<Error>::new(text));
        self.text(name).map(parse).transpose().map_err(|error| format!("`{name}`: {error}"))
    }

    fn number(self, name: &'static str, max: usize) -> Result<Option<usize>, String> {
        let refusal = || format!("`{name}` must be a number from 0 to {max}");
        let parse =
            |text: &str| text.parse().ok().filter(|&number| number <= max).ok_or_else(refusal);
        self.text(name).map(parse).transpose()
    }

    fn text(self, name: &'static str) -> Option<&'a str> {
        self.all(name).next()
    }

    fn all(self, wanted: &'static str) -> impl Iterator<Item = &'a str> {
        self.0.iter().filter(move |(name, _)| name == wanted).map(|(_, value)| value.as_str())
    }
}
