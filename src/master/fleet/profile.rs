//! What devices with the same settings share.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::file::Choices;
use super::loader::Fault;
use crate::client::Settings;
use crate::input::read_xtea_key;
use crate::list::{ExchangeList, Kind, series};
use crate::master::plan::Plan;
use crate::wire::{Type, Version};

const DEFAULT_INTERVAL: Duration = Duration::from_secs(10);
const DEFAULT_STATISTICS_INTERVAL: Duration = Duration::from_secs(60);

pub(crate) struct Profile {
    pub(crate) list: Arc<ExchangeList>,
    pub(crate) plan: Arc<Plan>,
    pub(crate) interval: Duration,
    pub(crate) statistics_interval: Duration,
    pub(crate) settings: Arc<Settings>,
}

impl PartialEq for Profile {
    /// The plan follows from the list.
    fn eq(&self, other: &Self) -> bool {
        (self.interval, self.statistics_interval, &self.settings, &self.list)
            == (other.interval, other.statistics_interval, &other.settings, &other.list)
    }
}

/// What a series holds. Lists may share a series only if they agree on this.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Content {
    Number(Kind),
    Text,
    States,
}

/// Makes each profile, and loads each list, once.
pub(super) struct Profiles {
    directory: PathBuf,
    made: HashMap<Choices, Arc<Profile>>,
    lists: HashMap<Option<PathBuf>, (Arc<ExchangeList>, Arc<Plan>)>,
    /// With the list that had it first.
    series: HashMap<String, (Content, PathBuf)>,
}

impl Profiles {
    pub(super) fn new(directory: &Path) -> Self {
        Self {
            directory: directory.to_owned(),
            made: HashMap::new(),
            lists: HashMap::new(),
            series: HashMap::new(),
        }
    }

    pub(super) fn get(&mut self, choices: &Choices) -> Result<Arc<Profile>, Fault> {
        if let Some(profile) = self.made.get(choices) {
            return Ok(Arc::clone(profile));
        }
        let interval = choices.interval.map_or(DEFAULT_INTERVAL, |period| period.0);
        let (list, plan) = self.list(&choices.list)?;
        let profile = Arc::new(Profile {
            list,
            plan,
            interval,
            statistics_interval: choices
                .statistics_interval
                .map_or(DEFAULT_STATISTICS_INTERVAL, |period| period.0),
            settings: Arc::new(self.settings(choices, interval)?),
        });
        self.made.insert(choices.clone(), Arc::clone(&profile));
        Ok(profile)
    }

    fn settings(&self, choices: &Choices, interval: Duration) -> Result<Settings, Fault> {
        let usual = Settings::default();
        let version = choices.protocol.unwrap_or(usual.version);
        if choices.xtea_key_file.is_some() && version == Version::V1_0 {
            return Err("`xtea-key-file` is for protocol 1.1; add protocol = \"1.1\"".into());
        }
        let key =
            choices.xtea_key_file.as_ref().map(|path| read_xtea_key(&self.directory.join(path)));
        Ok(Settings {
            version,
            framing: choices.framing.unwrap_or(usual.framing),
            key: key.transpose()?,
            timeout: choices.timeout.map_or(usual.timeout, |period| period.0),
            // So that a device that comes back is asked within an interval, even in mid-poll.
            longest_timeout: usual.longest_timeout.min(interval),
            retries: choices.retries.unwrap_or(usual.retries),
            in_flight: choices.in_flight.unwrap_or(usual.in_flight),
            gap: choices.gap.map_or(usual.gap, |period| period.0),
            accept_any_source: choices.accept_any_source.unwrap_or(usual.accept_any_source),
        })
    }

    fn list(&mut self, path: &Option<PathBuf>) -> Result<(Arc<ExchangeList>, Arc<Plan>), Fault> {
        if let Some(loaded) = self.lists.get(path) {
            return Ok(loaded.clone());
        }
        let list = match path {
            Some(path) => {
                let list = ExchangeList::load_from(&self.directory, path)?;
                self.claim_series(&list, path)?;
                list
            }
            None => ExchangeList::new(None, String::new(), Vec::new()),
        };
        let plan = Arc::new(Plan::new(&list));
        Ok(self.lists.entry(path.clone()).or_insert((Arc::new(list), plan)).clone())
    }

    fn claim_series(&mut self, list: &ExchangeList, path: &Path) -> Result<(), String> {
        for entry in list.entries() {
            let content = if entry.ty() == Type::String {
                Content::Text
            } else {
                Content::Number(entry.kind())
            };
            let states = series::of_states(entry).map(|name| (name, Content::States));
            for (name, content) in states.into_iter().chain([(series::of_value(entry), content)]) {
                let (first, other) =
                    self.series.entry(name.clone()).or_insert_with(|| (content, path.to_owned()));
                if *first != content {
                    let (entry, path, other) = (entry.name(), path.display(), other.display());
                    return Err(format!(
                        "`{entry}` in {path} makes `{name}`, which is another kind of series in {other}; rename one of the entries"
                    ));
                }
            }
        }
        Ok(())
    }
}
