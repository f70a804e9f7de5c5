//! Where on its device a write goes, and what its answer means.

use crate::client::Request;
use crate::list::Entry;
use crate::list::catalog::{GUARD_IGNORED, was_guard_ignored, write_guard};
use crate::master::WriteOutcome;
use crate::master::catalog::{Layout, Source};
use crate::wire::extension::Mark;
use crate::wire::{Code, Value};

/// The request that gives `entry` the `value`, on a device with `layout`.
pub(super) fn write_request(
    layout: &Layout,
    entry: &Entry,
    value: &Value<'_>,
) -> Result<Request, String> {
    let source = source_of(layout, entry).ok_or("the entry has changed on the device")?;
    let request = match (source, layout.catalog()) {
        (Source::Withheld(reason), _) => return Err(reason.to_string()),
        (Source::Catalog(position), Some(catalog)) => {
            let found = catalog.at(position);
            let guard = (Mark::INDEX, write_guard(found, value).into());
            Request::write_values(&[guard, (found.index(), value.borrowed())])
        }
        _ => Request::write_values(&[(entry.index(), value.borrowed())]),
    };
    request.map_err(|error| error.to_string())
}

/// Whether the index that the fleet's list gives `entry` is right on a device with `layout`.
pub(super) fn has_listed_index(layout: &Layout, entry: &Entry) -> bool {
    match (source_of(layout, entry), layout.catalog()) {
        (Some(Source::Catalog(at)), Some(catalog)) => catalog.at(at).index() == entry.index(),
        (source, _) => matches!(source, Some(Source::Index)),
    }
}

fn source_of(layout: &Layout, entry: &Entry) -> Option<Source> {
    let position = layout.list.namesake(entry).filter(|&at| layout.list.at(at) == entry)?;
    Some(layout.source(position))
}

/// `codes` answer a [`write_request`].
pub(super) fn outcome_of(codes: &[Code]) -> WriteOutcome {
    match *codes {
        [guard, code] if was_guard_ignored(guard, code) => {
            WriteOutcome::Unconfirmed(GUARD_IGNORED.to_owned())
        }
        [.., code] => WriteOutcome::Answered(code),
        [] => WriteOutcome::Unconfirmed("the answer has no code".to_owned()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_that_was_taken_past_its_guard_is_not_confirmed() {
        assert!(matches!(outcome_of(&[Code::NOT_FOUND, Code::OK]), WriteOutcome::Unconfirmed(_)));
        assert_eq!(
            outcome_of(&[Code::NOT_FOUND, Code::REFUSED]),
            WriteOutcome::Answered(Code::REFUSED)
        );
    }
}
