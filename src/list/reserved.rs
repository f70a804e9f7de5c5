//! Names for the indices that every device has.

use crate::wire::Index;

const NAMES: [(Index, &str); 8] = [
    (Index::PING, "ping"),
    (Index::SERIAL, "serial"),
    (Index::IDENTIFIER, "identifier"),
    (Index::SENT, "sent"),
    (Index::RECEIVED, "received"),
    (Index::FAILED, "failed"),
    (Index::RETRIED, "retried"),
    (Index::SUCCESSFUL_PER_SECOND, "successful_per_second"),
];

pub(crate) fn all() -> impl Iterator<Item = (Index, &'static str)> {
    NAMES.into_iter()
}

pub(crate) fn index_of(name: &str) -> Option<Index> {
    all().find(|&(_, reserved)| reserved == name).map(|(index, _)| index)
}

pub(crate) fn name_of(index: Index) -> Option<&'static str> {
    all().find(|&(reserved, _)| reserved == index).map(|(_, name)| name)
}
