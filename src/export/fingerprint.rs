//! Ties a write to what its author was shown.

use xxhash_rust::xxh3::xxh3_64;

use crate::list::Entry;
use crate::master::readings::Status;

/// It changes with the device behind a name, and with what a value means for `entry`.
pub(super) fn fingerprint(status: &Status, entry: &Entry) -> String {
    let device = (status.identity.address(), status.identity.serial());
    let meaning = (entry.id(), entry.ty(), entry.unit(), &entry.states);
    format!("{:016x}", xxh3_64(format!("{device:?}{meaning:?}").as_bytes()))
}
