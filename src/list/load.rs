//! Loading a list: from a file, from text, or one that is built in.

use std::path::Path;

use super::{ExchangeList, check};
use crate::input::{Document, FileError, SizeLimit};

const SIZE_LIMIT: SizeLimit = SizeLimit { mebibytes: 32 };

const MAX_INCLUDE_DEPTH: usize = 4;

const BUILT_IN: [(&str, &str); 7] = [
    ("linux-host", include_str!("../../exchange-lists/linux-host.toml")),
    ("nut-ups", include_str!("../../exchange-lists/nut-ups.toml")),
    ("one-wire", include_str!("../../exchange-lists/one-wire.toml")),
    ("pump-station", include_str!("../../exchange-lists/pump-station.toml")),
    ("raspberry-pi", include_str!("../../exchange-lists/raspberry-pi.toml")),
    ("smart-disk", include_str!("../../exchange-lists/smart-disk.toml")),
    ("weather-station", include_str!("../../exchange-lists/weather-station.toml")),
];

impl ExchangeList {
    /// Loads the file at `list`, or else the built-in list of that name, such as `linux-host`.
    pub fn load(list: impl AsRef<Path>) -> Result<Self, FileError> {
        Self::load_from(Path::new(""), list.as_ref())
    }

    /// As [`load`](Self::load), with a relative path starting at `directory`.
    pub(crate) fn load_from(directory: &Path, list: &Path) -> Result<Self, FileError> {
        Self::load_included(directory, list, 0)
    }

    /// `depth` lists lead to this one.
    fn load_included(directory: &Path, list: &Path, depth: usize) -> Result<Self, FileError> {
        let path = directory.join(list);
        if depth > MAX_INCLUDE_DEPTH {
            let error = FileError::new(
                &path,
                format!("lists include each other more than {MAX_INCLUDE_DEPTH} deep"),
            );
            return Err(error.remedy("see that none includes itself"));
        }
        if let Some((name, text)) = BUILT_IN.iter().find(|(name, _)| list == Path::new(name))
            && !path.is_file()
        {
            return Self::parse(name, text);
        }
        let document = Document::read(&path, SIZE_LIMIT).map_err(|error| {
            if path.exists() || list.extension().is_some() {
                return error;
            }
            let names = BUILT_IN.map(|(name, _)| name).join(", ");
            error.remedy(format!("give the path of a list, or one of the built-in: {names}"))
        })?;
        Self::check(&document, depth)
    }

    /// Refuses to follow `running` if this list, from `path`, or one that it includes has lost all
    /// its entries, as after a save that failed halfway. `remedy` is for the list itself.
    pub(crate) fn check_not_emptied(
        &self,
        running: &Self,
        path: &Path,
        remedy: &str,
    ) -> Result<(), FileError> {
        let emptied = |path| FileError::new(path, "the list has lost all its entries");
        match self.includes.emptied_since(&running.includes) {
            Some(included) => {
                Err(emptied(included)
                    .remedy("if that is meant, take it out of `include`, or restart"))
            }
            None if self.len() == 0 && running.len() > 0 => Err(emptied(path).remedy(remedy)),
            None => Ok(()),
        }
    }

    pub(crate) fn from_document(document: &Document) -> Result<Self, FileError> {
        Self::check(document, 0)
    }

    fn check(document: &Document, depth: usize) -> Result<Self, FileError> {
        SIZE_LIMIT.check(document)?;
        check::list(document, |list| Self::load_included(document.directory(), list, depth + 1))
    }

    /// Reads a list from TOML text. `name` stands for the file's name.
    pub fn parse(name: &str, toml: &str) -> Result<Self, FileError> {
        Self::from_document(&Document::new(name, toml))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;
    use crate::list::series;

    #[test]
    fn one_master_can_export_all_built_in_lists() {
        let mut owners = HashMap::new();
        for (name, _) in BUILT_IN {
            let list = ExchangeList::load(name).unwrap();
            assert_eq!(list.identifier(), name);
            for series in list.entries().iter().map(series::of_value) {
                assert_eq!(*owners.entry(series.clone()).or_insert(name), name, "{series}");
            }
        }
    }
}
