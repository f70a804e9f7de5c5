//! The writes that a request asks for.

use super::WriteRights;
use super::resolve::{Unresolved, resolve};
use crate::list::ExchangeList;
use crate::wire::extension::Mark;
use crate::wire::{Assignment, Index, Version};

/// One value of a write request, before any check against its entry.
#[derive(Clone, Debug)]
pub(crate) struct RawWrite {
    pub(crate) rights: WriteRights,
    pub(crate) index: Result<Index, Unresolved>,
    pub(crate) text: Box<[u8]>,
    /// What the writer takes the entry to be, if the assignment before this one said so.
    pub(crate) guard: Option<Box<[u8]>>,
}

impl RawWrite {
    /// A guard and the assignment after it are one write, whose code stands for both.
    pub(super) fn all_of(
        assignments: &[Assignment<'_>],
        list: &ExchangeList,
        version: Version,
        rights: WriteRights,
    ) -> Vec<Self> {
        let is_guard = |&Assignment { element, text }: &Assignment<'_>| {
            element == Mark::INDEX.into() && text.starts_with(b"name=")
        };
        let (mut rest, mut writes) = (assignments.iter(), Vec::new());
        while let Some(first) = rest.next() {
            let guarded = is_guard(first).then(|| rest.next()).flatten();
            let &Assignment { element, text } = guarded.unwrap_or(first);
            let (index, guard) =
                (resolve(list, element, version), guarded.map(|_| first.text.into()));
            writes.push(Self { rights, index, text: text.into(), guard });
        }
        writes
    }
}
