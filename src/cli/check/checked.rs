//! A file that has passed its checks.

use crate::list::ExchangeList;

pub(super) enum Checked {
    List(ExchangeList),
    /// With a summary.
    Fleet(String),
}
