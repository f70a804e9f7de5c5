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
            Request::write_values(None, &[guard, (found.index(), value.borrowed())])
        }
        _ => Request::write_values(None, &[(entry.index(), value.borrowed())]),
    };
    request.map_err(|error| error.to_string())
}

/// The outcome of a write to `entry` that a device with `layout` took at the list's index.
pub(super) fn verify(layout: &Layout, entry: &Entry) -> WriteOutcome {
    let index = entry.index();
    let found = layout.catalog().and_then(|catalog| Some((catalog.position(index)?, catalog)));
    match (source_of(layout, entry), found) {
        (Some(Source::Index), _) => WriteOutcome::Answered(Code::OK),
        (Some(Source::Catalog(meant)), Some((written, _))) if meant == written => {
            WriteOutcome::Answered(Code::OK)
        }
        (_, Some((written, catalog))) => WriteOutcome::Unconfirmed(format!(
            "the value went to index {index}, where the device has `{}`",
            catalog.at(written).id()
        )),
        (_, None) => unverified(),
    }
}

pub(super) fn unverified() -> WriteOutcome {
    let reason = "the device took the value at the list's index, but has not shown what is there";
    WriteOutcome::Unconfirmed(reason.to_owned())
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
