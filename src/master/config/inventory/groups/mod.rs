//! Reads Prometheus's target groups, as file_sd and http_sd have them.

mod json;
mod node;
mod yaml;

use std::path::Path;

use self::node::{Content, Fault, Node};
use crate::input::{Document, FileError, Problem, one_of};
use crate::master::config::error::ConfigError;
use crate::master::config::file::LabelTable;
use crate::master::config::limits::MAX_TARGETS;

const KEYS: [&str; 2] = ["targets", "labels"];

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Syntax {
    Json,
    Yaml,
}

impl Syntax {
    pub(super) fn of(path: &Path) -> Option<Self> {
        match path.extension()?.to_ascii_lowercase().to_str()? {
            "json" => Some(Self::Json),
            "yml" | "yaml" => Some(Self::Yaml),
            _ => None,
        }
    }
}

pub(super) struct Group<'a> {
    pub(super) targets: Vec<&'a str>,
    /// Its `device` label.
    pub(super) name: Option<String>,
    pub(super) labels: LabelTable,
}

/// Gives each group that has targets to `take`.
pub(super) fn read(
    document: &Document,
    syntax: Syntax,
    mut take: impl FnMut(Group<'_>) -> Result<(), ConfigError>,
) -> Result<(), FileError> {
    let (mut groups, mut targets) = (0, 0);
    let mut take_node = |node: &Node| {
        let group = Group::of(node)?;
        targets += group.targets.len();
        if targets > MAX_TARGETS {
            let cause = format!("the targets are over the limit of {MAX_TARGETS}");
            return Err(node.fault(Problem::without_remedy(cause)));
        }
        if group.targets.is_empty() {
            return Ok(());
        }
        take(group).map_err(|error| match error {
            ConfigError::Here(problem) => node.fault(problem),
            ConfigError::InNamedFile(error) => node.fault(Problem::without_remedy(error)),
        })
    };
    // A generated file may have all its groups on one line.
    let take_numbered = |node: &Node| {
        groups += 1;
        take_node(node).map_err(|Fault { line, problem }| Fault {
            line,
            problem: problem.prefixed(format_args!("group {groups}: ")),
        })
    };
    let outcome = match syntax {
        Syntax::Json => json::read(document.text(), take_numbered),
        Syntax::Yaml => yaml::read(document.text(), take_numbered),
    };
    outcome.map_err(|fault| document.problem_on_line(fault.line, fault.problem))
}

impl<'a> Group<'a> {
    fn of(node: &'a Node) -> Result<Self, Fault> {
        if let Content::Null = node.content {
            return Err(node.fault(Problem::new("it is empty", "remove it, or give it `targets`")));
        }
        let mut values = [None; KEYS.len()];
        for (key, value) in node.map("it")? {
            let Some(at) = KEYS.iter().position(|known| known.eq_ignore_ascii_case(key.trim()))
            else {
                let cause = format!("unknown key `{key:.80}`");
                return Err(value.fault(Problem::new(cause, one_of(key, &KEYS))));
            };
            if values[at].replace(value).is_some() {
                return Err(value.fault(repeated(key)));
            }
        }
        let [targets, labels] = values;
        let targets = targets.map_or(Ok(&[][..]), |node| node.list("`targets`"))?;
        let mut labels = labels.map(|node| labels_in(node)).transpose()?.unwrap_or_default();
        let name = labels.remove("device").filter(|name| !name.is_empty());
        let targets = targets.iter().map(|target| target.text("a target"));
        Ok(Self { targets: targets.collect::<Result<_, _>>()?, name, labels })
    }
}

fn labels_in(node: &Node) -> Result<LabelTable, Fault> {
    let mut labels = LabelTable::new();
    for (name, value) in node.map("`labels`")? {
        let name = name.trim();
        if !name.starts_with("__") {
            let text = value.text(&format!("the label `{name:.80}`"))?;
            if labels.insert(name.to_owned(), text.to_owned()).is_some() {
                return Err(value.fault(repeated(name)));
            }
        }
    }
    Ok(labels)
}

fn repeated(key: &str) -> Problem {
    Problem::new(format!("`{key:.80}` stands twice"), "remove one")
}
