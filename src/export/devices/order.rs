//! The order of devices, and of the values that they are sorted by.

use std::borrow::Cow;
use std::cmp::Ordering;

use serde::Deserialize;

use crate::wire::Value;

#[derive(Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum SortBy {
    #[default]
    Condition,
    Name,
    Rtt,
    Loss,
    LastSuccess,
    /// The column's.
    Value,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, Deserialize)]
pub(super) enum Direction {
    #[default]
    #[serde(rename = "asc")]
    Ascending,
    #[serde(rename = "desc")]
    Descending,
}

/// In either direction, numbers come before text, and what is absent comes last.
#[derive(Clone, Copy)]
pub(super) enum SortKey<'a> {
    /// `rest` is what rounding took from a long integer, so that all numbers compare exactly.
    Number {
        nearest: f64,
        rest: i16,
    },
    Text(&'a str),
    Absent,
}

impl Direction {
    pub(super) fn compare(self, left: SortKey<'_>, right: SortKey<'_>) -> Ordering {
        use SortKey::{Absent, Number, Text};
        let ascending = match (left, right) {
            (Number { nearest, rest }, Number { nearest: other, rest: other_rest }) => {
                nearest.total_cmp(&other).then(rest.cmp(&other_rest))
            }
            (Text(left), Text(right)) => left.cmp(right),
            (Absent, Absent) => return Ordering::Equal,
            (Number { .. }, _) | (_, Absent) => return Ordering::Less,
            (_, Number { .. }) | (Absent, _) => return Ordering::Greater,
        };
        match self {
            Self::Ascending => ascending,
            Self::Descending => ascending.reverse(),
        }
    }
}

impl<'a> SortKey<'a> {
    pub(super) fn of_number(number: Option<f64>) -> Self {
        // Adding zero turns -0 into 0.
        number.map_or(Self::Absent, |number| Self::Number { nearest: number + 0.0, rest: 0 })
    }

    #[expect(clippy::cast_possible_truncation, reason = "rounding moves an i64 by 512 at most")]
    pub(super) fn of_value(value: Value<'a>) -> Self {
        match (&value, value.as_i64()) {
            (&Value::String(Cow::Borrowed(text)), _) => Self::Text(text),
            (Value::Boolean(is_set), _) => Self::of_number(Some(f64::from(*is_set))),
            (_, Some(integer)) => {
                let nearest = integer as f64;
                Self::Number { nearest, rest: (i128::from(integer) - nearest as i128) as i16 }
            }
            (_, None) => Self::of_number(value.as_f64()),
        }
    }
}

/// The `limit` items from `offset` on, as `compare` orders them. The rest is never sorted.
pub(super) fn sorted_range<T>(
    items: &mut [T],
    offset: usize,
    limit: usize,
    compare: impl Fn(&T, &T) -> Ordering,
) -> &[T] {
    if offset >= items.len() {
        return &[];
    }
    items.select_nth_unstable_by(offset, &compare);
    let mut range = &mut items[offset..];
    if limit < range.len() {
        range = range.select_nth_unstable_by(limit, &compare).0;
    }
    range.sort_unstable_by(&compare);
    range
}
