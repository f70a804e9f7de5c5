//! What a list may have, but is probably not meant.

use super::{ExchangeList, Kind};
use crate::wire::Type;

pub(crate) fn on(list: &ExchangeList) -> Vec<String> {
    if list.len() == 0 {
        return vec!["the list has no [[entry]], so it gives no value".to_owned()];
    }
    let counters = list
        .with_bindings()
        .filter(|(entry, binding)| entry.kind() == Kind::Counter && binding.source.is_some());
    let narrow = counters.map(|(entry, _)| entry).filter_map(|entry| {
        let (fate, wider) = match entry.ty() {
            Type::Long | Type::Double => return None,
            Type::Single => ("loses digits once it passes 2^24", Type::Double),
            _ => ("has no value once it outgrows that type", Type::Long),
        };
        let (name, ty) = (entry.name(), entry.ty());
        Some(format!("the {ty} counter `{name}` {fate}; use type = \"{wider}\""))
    });
    narrow.collect()
}
