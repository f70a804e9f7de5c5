//! The limit on what a file or a command gives.

use std::io::{self, Read};

/// The most that is read from a file or from one of a command's outputs.
pub(super) const MAX_OUTPUT: u64 = 256 << 10;

pub(crate) fn read_capped(file: impl Read) -> io::Result<Vec<u8>> {
    let mut content = Vec::with_capacity(4096);
    file.take(MAX_OUTPUT + 1).read_to_end(&mut content)?;
    within_cap(content)
}

pub(super) fn within_cap(output: Vec<u8>) -> io::Result<Vec<u8>> {
    if output.len() as u64 > MAX_OUTPUT {
        let cause = format!("it gave more than {} KiB", MAX_OUTPUT >> 10);
        return Err(io::Error::new(io::ErrorKind::FileTooLarge, cause));
    }
    Ok(output)
}
