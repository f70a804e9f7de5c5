//! The labels that tell entries of one name apart.

use std::fmt;

/// By name, each name once.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct EntryLabels(Vec<(String, String)>);

impl EntryLabels {
    pub(crate) const MAX_COUNT: usize = 16;
    const MAX_VALUE: usize = 255;

    /// Prometheus takes an empty value for no label, and a scrape has no control characters.
    pub(crate) fn check_value(value: &str) -> Result<(), &'static str> {
        match value.len() {
            0 => Err("is empty"),
            length if length > Self::MAX_VALUE => Err("is longer than 255 bytes"),
            _ if value.contains(crate::text::is_unprintable) => Err("has a control character"),
            _ => Ok(()),
        }
    }

    pub(crate) fn are_usable(&self) -> bool {
        self.pairs().all(|(_, value)| Self::check_value(value).is_ok())
    }

    pub(crate) fn pairs(&self) -> impl ExactSizeIterator<Item = (&str, &str)> + Clone {
        self.0.iter().map(|(name, value)| (name.as_str(), value.as_str()))
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn get(&self, name: &str) -> Option<&str> {
        self.pairs().find(|&(own, _)| own == name).map(|(_, value)| value)
    }

    /// Adds the label, or changes its value.
    pub(crate) fn set(&mut self, name: &str, value: &str) {
        match self.0.binary_search_by(|(own, _)| own.as_str().cmp(name)) {
            Ok(at) => self.0[at].1 = value.to_owned(),
            Err(at) => self.0.insert(at, (name.to_owned(), value.to_owned())),
        }
    }

    pub(crate) fn joined(&self, other: &Self) -> Self {
        self.pairs().chain(other.pairs()).collect()
    }
}

impl<'a> FromIterator<(&'a str, &'a str)> for EntryLabels {
    fn from_iter<I: IntoIterator<Item = (&'a str, &'a str)>>(pairs: I) -> Self {
        let mut labels = Self::default();
        pairs.into_iter().for_each(|(name, value)| labels.set(name, value));
        labels
    }
}

/// `{phase="L1"}`, or nothing. `{:#}` leaves the quotes out, as people may.
impl fmt::Display for EntryLabels {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (at, (name, value)) in self.pairs().enumerate() {
            let before = if at == 0 { '{' } else { ',' };
            if f.alternate() {
                write!(f, "{before}{name}={value}")
            } else {
                write!(f, "{before}{name}={value:?}")
            }?;
        }
        if self.is_empty() { Ok(()) } else { f.write_str("}") }
    }
}
