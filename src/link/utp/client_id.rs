//! The client id, which is the credential. The broker issues the first.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use atomic_write_file::AtomicWriteFile;
use atomic_write_file::unix::OpenOptionsExt as _;

use crate::input::FileError;
use crate::input::Secret;

pub(crate) struct ClientId {
    pub(super) id: Option<Secret>,
    /// Where to keep the id that the broker issues.
    file: Option<PathBuf>,
}

impl ClientId {
    /// An id from the broker, which lasts as long as the process.
    pub(crate) const THROWAWAY: Self = Self { id: None, file: None };

    pub(crate) fn existing(file: &Path) -> Result<Self, FileError> {
        Ok(Self { id: Some(Secret::read_word(file)?), file: None })
    }

    /// The id in `file`. If there is no such file, the one that the broker issues is put there.
    pub(crate) fn kept_in(file: PathBuf) -> Result<Self, FileError> {
        if file.exists() {
            return Self::existing(&file);
        }
        // An id that cannot be kept would strand every reading published under it.
        AtomicWriteFile::open(&file).and_then(AtomicWriteFile::discard).map_err(|error| {
            FileError::new(&file, format!("there is no client id, and none can be saved: {error}"))
                .remedy("put an id there, or name a file in a directory that can be written")
        })?;
        Ok(Self { id: None, file: Some(file) })
    }

    /// Saves the id that the broker has issued, and gives the one to use: the file's, if another
    /// shard has saved its own meanwhile.
    pub(super) fn keep(&self, issued: &Secret) -> io::Result<Secret> {
        let Some(path) = &self.file else { return Ok(issued.clone()) };
        save_first(path, issued).map_err(|error| {
            io::Error::other(format!("cannot save the client id in {}: {error}", path.display()))
        })
    }
}

fn save_first(path: &Path, id: &Secret) -> io::Result<Secret> {
    let directory = File::open(std::path::absolute(path)?.parent().unwrap_or(path))?;
    directory.try_lock()?;
    if path.exists() {
        return Secret::read_word(path).map_err(io::Error::other);
    }
    let mut file = AtomicWriteFile::options().preserve_mode(false).mode(0o600).open(path)?;
    file.write_all(&[id.reveal(), b"\n"].concat())?;
    file.commit()?;
    tracing::info!("the broker issued a client id, which is now in {}", path.display());
    Ok(id.clone())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn of_two_shards_the_later_takes_the_earlier_ones_id() {
        let directory = tempfile::tempdir().unwrap();
        let shards = ["first", "second"]
            .map(|issued| (ClientId::kept_in(directory.path().join("id")).unwrap(), issued));
        for (shard, issued) in shards {
            assert_eq!(shard.keep(&Secret::new(issued.as_bytes())).unwrap().reveal(), b"first");
        }
    }
}
