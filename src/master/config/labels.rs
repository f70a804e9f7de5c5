//! Which labels a device may have.

use super::file::LabelTable;
use crate::input::Problem;
use crate::list::{ExchangeList, series};
use crate::master::fleet::Labels;
use crate::wire::Type;

/// The master's series have these.
const TAKEN: [&str; 6] = ["device", "address", "serial", "identifier", "entry", "reason"];
const MAX_LABELS: usize = 64;
const MAX_TEXT: usize = 1024;

/// To Prometheus an empty value is no label, so it takes a default away.
pub(super) fn read(table: LabelTable) -> Result<Labels, Problem> {
    let mut pairs = Vec::with_capacity(table.len());
    for (name, value) in table.into_iter().filter(|(_, value)| !value.is_empty()) {
        check_name(&name)?;
        if value.len() > MAX_TEXT {
            let cause = format!("the value of `{name}` is longer than {MAX_TEXT} bytes");
            return Err(Problem::without_remedy(cause));
        }
        pairs.push((name.into(), value.into()));
    }
    if pairs.len() > MAX_LABELS {
        let cause = format!("the device has more than {MAX_LABELS} labels");
        return Err(Problem::without_remedy(cause));
    }
    Ok(Labels::new(pairs.into()))
}

pub(super) fn check_name(name: &str) -> Result<(), Problem> {
    if !series::is_identifier(name) || name.len() > MAX_TEXT {
        return Err(Problem::new(
            format!("`{name:.80}` cannot be a label"),
            "start with a letter, and use only a-z, 0-9 and _",
        ));
    }
    if TAKEN.contains(&name) {
        return Err(Problem::new(
            format!("the master has a label `{name}` itself"),
            format!("rename yours, as in `asset_{name}`"),
        ));
    }
    Ok(())
}

/// `value` and `state` are free, unless the series of the device's list have them.
pub(super) fn check_against(labels: &Labels, list: &ExchangeList) -> Result<(), Problem> {
    for (name, _) in labels.pairs() {
        let mut entries = list.entries().iter();
        let owner = match name {
            "value" => entries.find(|entry| entry.ty() == Type::String),
            "state" => entries.find(|entry| !entry.states.is_empty()),
            _ => None,
        };
        if let Some(entry) = owner {
            return Err(Problem::new(
                format!("the series of `{}` has a label `{name}` itself", entry.name()),
                format!("rename yours, as in `device_{name}`"),
            ));
        }
    }
    Ok(())
}
