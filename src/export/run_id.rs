//! Lets a reader notice that the master has restarted.

use std::sync::LazyLock;

pub(super) static RUN_ID: LazyLock<u32> = LazyLock::new(|| fastrand::u32(..));
