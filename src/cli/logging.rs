//! Logs, on stderr.

use tracing::Level;

pub(super) fn start(verbose: bool) {
    let logger = tracing_subscriber::fmt()
        .with_max_level(if verbose { Level::DEBUG } else { Level::INFO })
        .with_writer(std::io::stderr)
        .with_target(false)
        // Reporting a failed write would panic when stderr is closed.
        .log_internal_errors(false);
    // The journal has timestamps of its own.
    match super::environment::variable("JOURNAL_STREAM") {
        Some(_) => logger.without_time().init(),
        None => logger.init(),
    }
}
