//! Where on its device a write goes.

use crate::client::Request;
use crate::list::Entry;
use crate::list::catalog::write_guard;
use crate::master::catalog::{Layout, Source};
use crate::wire::Value;
use crate::wire::extension::Mark;

/// The request that gives `entry` the `value`, on a device with `layout`.
pub(super) fn write_request(
    layout: &Layout,
    entry: &Entry,
    value: &Value<'_>,
) -> Result<Request, String> {
    let position = layout.list.namesake(entry).filter(|&at| layout.list.at(at) == entry);
    let source = layout.source(position.ok_or("the entry has changed on the device")?);
    let request = match (source, layout.catalog()) {
        (Source::Withheld(reason), _) => return Err(reason.to_string()),
        (Source::Catalog(position), Some(catalog)) => {
            let found = catalog.at(position);
            let guard = (Mark::INDEX, write_guard(found).into());
            Request::write_values(&[guard, (found.index(), value.borrowed())])
        }
        _ => Request::write_values(&[(entry.index(), value.borrowed())]),
    };
    request.map_err(|error| error.to_string())
}
