//! Logs, on stderr.

use std::fmt::Display;
use std::io::{self, Write};

use tracing::{Level, Metadata};
use tracing_subscriber::fmt::MakeWriter;

use super::environment;

pub(super) fn start(verbose: bool) {
    let logger = tracing_subscriber::fmt()
        .with_max_level(if verbose { Level::DEBUG } else { Level::INFO })
        .with_target(false)
        // Reporting a failed write would panic when stderr is closed.
        .log_internal_errors(false);
    if stderr_is_journal() {
        // The journal keeps the time and the level itself.
        logger.without_time().with_level(false).with_writer(Journal).init();
    } else {
        logger.with_writer(io::stderr).init();
    }
}

/// Says why the process ends. It works before [`start`] too.
pub(super) fn fatal(message: impl Display) {
    let message = format!("{}\n", message.to_string().trim_end());
    let _ = if stderr_is_journal() {
        JournalEntry(Level::ERROR).write_all(message.as_bytes())
    } else {
        io::stderr().write_all(message.as_bytes())
    };
}

/// The variable alone is no proof: a script inherits it, and may send our stderr elsewhere.
fn stderr_is_journal() -> bool {
    let Some(stream) = environment::variable("JOURNAL_STREAM") else { return false };
    nix::sys::stat::fstat(io::stderr())
        .is_ok_and(|stderr| stream == *format!("{}:{}", stderr.st_dev, stderr.st_ino))
}

struct Journal;

impl MakeWriter<'_> for Journal {
    type Writer = JournalEntry;

    fn make_writer(&self) -> JournalEntry {
        JournalEntry(Level::INFO)
    }

    fn make_writer_for(&self, event: &Metadata<'_>) -> JournalEntry {
        JournalEntry(*event.level())
    }
}

/// Takes whole lines, and starts each with its priority, as sd-daemon(3) describes.
struct JournalEntry(Level);

impl Write for JournalEntry {
    fn write(&mut self, text: &[u8]) -> io::Result<usize> {
        let priority: &[u8] = match self.0 {
            Level::ERROR => b"<3>",
            Level::WARN => b"<4>",
            Level::INFO => b"<6>",
            _ => b"<7>",
        };
        let lines = text.split_inclusive(|&byte| byte == b'\n');
        let marked: Vec<_> = lines.flat_map(|line| [priority, line]).collect();
        io::stderr().write_all(&marked.concat()).map(|()| text.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
