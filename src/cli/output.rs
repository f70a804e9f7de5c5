//! Printing that survives a closed pipe, on which `println!` would panic.

use std::fmt::Display;
use std::io::{self, BufWriter, Write};

use super::failure::{Failure, Outcome};

/// Prints a result.
pub(super) fn print(line: impl Display) -> Outcome {
    print_all([line])
}

pub(super) fn print_all(lines: impl IntoIterator<Item = impl Display>) -> Outcome {
    let mut out = BufWriter::new(io::stdout().lock());
    let printed = lines.into_iter().try_for_each(|line| writeln!(out, "{line}"));
    printed.and_then(|()| out.flush()).map_err(|error| match error.kind() {
        io::ErrorKind::BrokenPipe => Failure::OutputClosed,
        _ => Failure::Failed(format!("cannot write the output: {error}")),
    })
}

/// Tells the user something that is not a result.
pub(super) fn note(line: impl Display) {
    let _ = writeln!(io::stderr(), "{line}");
}

/// `1 entry`, `2 entries`.
pub(super) fn counted(count: usize, one: &str, several: &str) -> String {
    format!("{count} {}", if count == 1 { one } else { several })
}
