//! Waiting for the table's first values.

use std::convert::Infallible;

use tokio::sync::mpsc;

/// Held by each source and restore until its first attempt has ended.
#[derive(Clone)]
pub(crate) struct FirstAttempt {
    _held: mpsc::Sender<Infallible>,
}

impl FirstAttempt {
    /// The future completes once all clones are dropped.
    pub(crate) fn begin() -> (Self, impl Future) {
        let (held, mut all_ended) = mpsc::channel(1);
        (Self { _held: held }, async move { all_ended.recv().await })
    }
}
