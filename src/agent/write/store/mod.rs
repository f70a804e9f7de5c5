//! Keeps persisted values on disk, in one file that is replaced atomically.

mod format;
mod record;

use std::fs::{self, File, TryLockError};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use atomic_write_file::AtomicWriteFile;
pub(super) use format::Record;
use format::{Records, Unreadable};
use parking_lot::Mutex;

use crate::list::{Binding, Entry};
use crate::wire::{Index, Value};

const FILE: &str = "values";
/// How the atomic replacement names its temporary files.
const TEMPORARY_PREFIX: &str = ".values.";
/// More than the longest value at every index takes.
const MAX_FILE: u64 = 64 << 20;

pub(crate) struct Store {
    directory: PathBuf,
    /// The directory itself is locked, which works on a read-only disk too.
    _lock: File,
    /// Records that no entry claims stay, so that a wrong list loses nothing.
    records: Mutex<Records>,
    /// Held for the whole of a save, so that looking a record up never waits for one.
    disk: Mutex<Disk>,
}

/// How the file compares with the records in memory.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Disk {
    Same,
    /// A save failed, at an unknown step.
    InDoubt,
    /// A damaged file is still in the way.
    Damaged,
}

impl Store {
    pub(crate) fn open(directory: &Path) -> io::Result<Self> {
        create_durably(directory)?;
        let lock = File::open(directory)?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => {
                io::Error::other("another agent is using it; give each its own")
            }
            TryLockError::Error(error) => error,
        })?;
        remove_temporaries(directory)?;

        let mut store = Self {
            directory: directory.to_owned(),
            _lock: lock,
            records: Mutex::default(),
            disk: Mutex::new(Disk::Same),
        };
        let mut bytes = Vec::new();
        match File::open(store.path()) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(store),
            file => file?.take(MAX_FILE).read_to_end(&mut bytes)?,
        };
        match format::read(&bytes) {
            Ok(records) => store.records = records.into(),
            Err(Unreadable::Version(version)) => {
                return Err(io::Error::other(format!(
                    "its format is version {version}; run a later release"
                )));
            }
            Err(Unreadable::Damaged) => {
                if let Err(error) = store.set_aside() {
                    store.disk = Disk::Damaged.into();
                    tracing::error!(
                        "{} is damaged and cannot be set aside: {error}",
                        store.path().display()
                    );
                }
            }
        }
        Ok(store)
    }

    /// The stored value of `entry`, or why the one at its index does not fit it.
    pub(super) fn get(
        &self,
        entry: &Entry,
        binding: &Binding,
    ) -> Option<Result<Value<'static>, String>> {
        let record = self.records.lock().get(&entry.index())?.clone();
        Some(record.value_for(entry, binding))
    }

    /// Finds out whether the disk would take `record`. Nothing is synced, so flash does not wear.
    pub(super) fn rehearse(&self, index: Index, record: Record) -> io::Result<()> {
        let disk = self.disk.lock();
        let Some(records) = self.changed(*disk, index, Some(record)) else { return Ok(()) };
        self.draft(&records)?.discard()
    }

    /// Stores `record` durably. On an error, the one before it stays.
    pub(super) fn replace(&self, index: Index, record: Record) -> io::Result<()> {
        self.save(index, Some(record))
    }

    pub(super) fn remove(&self, index: Index) -> io::Result<()> {
        self.save(index, None)
    }

    fn save(&self, index: Index, record: Option<Record>) -> io::Result<()> {
        let mut disk = self.disk.lock();
        let Some(records) = self.changed(*disk, index, record) else { return Ok(()) };
        if *disk == Disk::Damaged {
            self.set_aside()?;
        }
        *disk = Disk::InDoubt;
        // This syncs the file, renames it, and syncs the directory.
        if let Err(error) = self.draft(&records)?.commit() {
            // The rename may have happened.
            let old = self.records.lock().clone();
            let _ = self.draft(&old).and_then(AtomicWriteFile::commit);
            return Err(error);
        }
        (*disk, *self.records.lock()) = (Disk::Same, records);
        Ok(())
    }

    /// All records with `record` at `index`, unless the file is like that already.
    fn changed(&self, disk: Disk, index: Index, record: Option<Record>) -> Option<Records> {
        let current = self.records.lock();
        if disk == Disk::Same && current.get(&index) == record.as_ref() {
            return None;
        }
        let mut records = current.clone();
        match record {
            Some(record) => records.insert(index, record),
            None => records.remove(&index),
        };
        Some(records)
    }

    fn draft(&self, records: &Records) -> io::Result<AtomicWriteFile> {
        let mut file = AtomicWriteFile::open(self.path())?;
        file.write_all(format::write(records).as_bytes())?;
        Ok(file)
    }

    fn set_aside(&self) -> io::Result<()> {
        let mut names =
            (1..=u32::MAX).map(|number| self.directory.join(format!("{FILE}.damaged-{number}")));
        let aside = names.find(|name| !name.exists()).ok_or(io::ErrorKind::AlreadyExists)?;
        fs::rename(self.path(), &aside)?;
        tracing::error!(
            "the state file is damaged, so no value is restored; it is kept as {}",
            aside.display()
        );
        Ok(())
    }

    fn path(&self) -> PathBuf {
        self.directory.join(FILE)
    }
}

/// A new directory survives a power cut only once its parent is synced.
fn create_durably(directory: &Path) -> io::Result<()> {
    let directory = std::path::absolute(directory)?;
    let missing: Vec<_> = directory.ancestors().take_while(|path| !path.exists()).collect();
    fs::create_dir_all(&directory)?;
    missing
        .iter()
        .filter_map(|path| path.parent())
        .try_for_each(|parent| File::open(parent)?.sync_all())
}

/// Each crash in mid-save leaves one behind.
fn remove_temporaries(directory: &Path) -> io::Result<()> {
    for file in fs::read_dir(directory)?.flatten() {
        if file
            .file_name()
            .to_string_lossy()
            .strip_prefix(TEMPORARY_PREFIX)
            .is_some_and(|suffix| suffix.len() == 6)
        {
            let _ = fs::remove_file(file.path());
        }
    }
    Ok(())
}
