//! Keeps persisted values on disk, in one file that is replaced atomically.

use std::fs::{self, File, TryLockError};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use atomic_write_file::AtomicWriteFile;
use parking_lot::Mutex;

use super::state_file::{EntryKey, StoredValue, StoredValues, Unreadable, format_file, parse_file};
use crate::list::{Binding, Entry, ExchangeList};
use crate::wire::Value;

const FILE: &str = "values";
/// A damaged state file is renamed to this prefix plus a number.
const DAMAGED_PREFIX: &str = "values.damaged-";
/// The prefix that `AtomicWriteFile` gives its temporary files.
const TEMPORARY_PREFIX: &str = ".values.";
/// The largest state file that is read or written, in bytes.
const MAX_FILE: u64 = 128 << 20;

pub(crate) struct Store {
    directory: PathBuf,
    /// The directory itself is locked, which works on a read-only disk too.
    _lock: File,
    /// Includes values with no entry in the list, so that starting with a wrong list loses nothing.
    records: Mutex<StoredValues>,
    /// Locked for a whole save. Separate from `records`, so that lookups never wait for the disk.
    disk: Mutex<Disk>,
    /// Whether a damaged file lies in the directory. It may hold a value of any entry.
    has_lost_values: bool,
}

/// What the store has for an entry.
pub(super) enum Lookup {
    Nothing,
    Value(Value<'static>),
    /// A value was stored, or may have been, but cannot be restored for this reason.
    Unusable(String),
}

/// How the file compares with the records in memory.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Disk {
    Same,
    /// A save failed partway, so the file may hold the old or the new records.
    InDoubt,
    /// The file is damaged and could not be renamed aside. The next save tries that again.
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
            has_lost_values: fs::read_dir(directory)?
                .flatten()
                .any(|file| file.file_name().to_string_lossy().starts_with(DAMAGED_PREFIX)),
        };
        let mut bytes = Vec::new();
        match File::open(store.path()) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(store),
            file => file?.take(MAX_FILE).read_to_end(&mut bytes)?,
        };
        match parse_file(&bytes) {
            Ok(records) => store.records = records.into(),
            Err(Unreadable::Version(version)) => {
                let cause = format!("its format is version {version}; run a later release");
                return Err(io::Error::other(cause));
            }
            Err(Unreadable::Damaged) => {
                store.has_lost_values = true;
                if let Err(error) = store.set_aside() {
                    store.disk = Disk::Damaged.into();
                    let path = store.path();
                    tracing::error!(
                        "{} is damaged and cannot be set aside: {error}",
                        path.display()
                    );
                }
            }
        }
        Ok(store)
    }

    pub(super) fn get(&self, entry: &Entry, binding: &Binding) -> Lookup {
        let value = match self.records.lock().get(&EntryKey::of(entry)) {
            Some(records) => StoredValue::claim(records, entry)
                .ok_or_else(|| "it has values at several other indices".to_owned())
                .and_then(|record| record.value_for(entry, binding)),
            None if self.has_lost_values => Err(format!("it may be in a {DAMAGED_PREFIX}* file")),
            None => return Lookup::Nothing,
        };
        value.map_or_else(Lookup::Unusable, Lookup::Value)
    }

    pub(super) fn has(&self, entry: &Entry) -> bool {
        let records = self.records.lock();
        !records.is_empty() && records.contains_key(&EntryKey::of(entry))
    }

    /// Tests with a scratch file whether the disk can store `record`. No sync, to spare flash.
    pub(super) fn rehearse(&self, record: StoredValue) -> io::Result<()> {
        let disk = self.disk.lock();
        let Some(records) = self.changed(*disk, |records| put(records, record)) else {
            return Ok(());
        };
        // Use a temporary file's name, so that the next start removes it after a crash here.
        let sample = self.directory.join(format!("{TEMPORARY_PREFIX}sample"));
        let written = fs::write(&sample, text_of(&records)?);
        written.and(fs::remove_file(sample))
    }

    /// Stores `record` durably. On an error, the file may or may not have it.
    pub(super) fn replace(&self, record: StoredValue) -> io::Result<()> {
        self.save(|records| put(records, record))
    }

    pub(super) fn remove(&self, entry: &Entry) -> io::Result<()> {
        self.save(|records| drop(records.remove(&EntryKey::of(entry))))
    }

    /// Upgrades version 1 records, which have no units, by giving them the units in `list` before a
    /// later list can change those.
    pub(super) fn migrate(&self, list: &ExchangeList) -> io::Result<()> {
        if self.records.lock().values().flatten().all(|record| record.index.is_none()) {
            return Ok(());
        }
        self.save(|records| {
            for entry in list.entries() {
                let own = records.get(&EntryKey::of(entry));
                if let Some(record) = own.and_then(|own| StoredValue::claim(own, entry)) {
                    put(records, record);
                }
            }
        })
    }

    /// Applies and saves `change`. If saving fails, it stays in memory for the next save to write.
    fn save(&self, change: impl FnOnce(&mut StoredValues)) -> io::Result<()> {
        let mut disk = self.disk.lock();
        let Some(records) = self.changed(*disk, change) else { return Ok(()) };
        self.records.lock().clone_from(&records);
        if *disk == Disk::Damaged {
            self.set_aside()?;
        }
        *disk = Disk::InDoubt;
        // This syncs the file, renames it, and syncs the directory.
        let mut file = AtomicWriteFile::open(self.path())?;
        file.write_all(text_of(&records)?.as_bytes())?;
        file.commit()?;
        *disk = Disk::Same;
        Ok(())
    }

    /// A copy of the records with `change` applied, or `None` if the file already matches that.
    fn changed(&self, disk: Disk, change: impl FnOnce(&mut StoredValues)) -> Option<StoredValues> {
        let current = self.records.lock();
        let mut records = current.clone();
        change(&mut records);
        (disk != Disk::Same || records != *current).then_some(records)
    }

    fn set_aside(&self) -> io::Result<()> {
        let mut names =
            (1..=u32::MAX).map(|number| self.directory.join(format!("{DAMAGED_PREFIX}{number}")));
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

fn text_of(records: &StoredValues) -> io::Result<String> {
    let text = format_file(records)?;
    if text.len() as u64 > MAX_FILE { Err(io::ErrorKind::FileTooLarge.into()) } else { Ok(text) }
}

fn put(records: &mut StoredValues, record: StoredValue) {
    records.insert(record.key.clone(), vec![record]);
}

/// Creates `directory` and syncs the parent of each new directory, so it survives a power cut.
fn create_durably(directory: &Path) -> io::Result<()> {
    let directory = std::path::absolute(directory)?;
    let missing: Vec<_> = directory.ancestors().take_while(|path| !path.exists()).collect();
    fs::create_dir_all(&directory)?;
    let mut parents = missing.iter().filter_map(|path| path.parent());
    parents.try_for_each(|parent| File::open(parent)?.sync_all())
}

/// Removes the temporary files that a crash in the middle of a save leaves behind.
fn remove_temporaries(directory: &Path) -> io::Result<()> {
    for file in fs::read_dir(directory)?.flatten() {
        let name = file.file_name().to_string_lossy().into_owned();
        if name.strip_prefix(TEMPORARY_PREFIX).is_some_and(|suffix| suffix.len() == 6) {
            let _ = fs::remove_file(file.path());
        }
    }
    Ok(())
}
