//! `marathontp key`

use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use super::outcome::{Failure, Outcome};
use super::output::note;
use crate::input::parse_device_name;
use crate::secure::{FleetKey, Key};

/// Make the key of a fleet, and those that follow from it
///
/// A file is made readable by its owner alone, and none is ever overwritten.
#[derive(clap::Args)]
pub(super) struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Make a fleet's key, for the master
    New {
        /// The file to make
        fleet_key: PathBuf,
    },
    /// Make the key of one device, which opens no other
    Derive {
        /// The file that `key new` made
        fleet_key: PathBuf,
        /// The device's name in the fleet
        #[arg(value_parser = parse_device_name)]
        name: String,
        /// The file to make
        out: PathBuf,
    },
    /// Make a key that reads the whole fleet, and writes nothing
    ReadOnly {
        /// The file that `key new` made
        fleet_key: PathBuf,
        /// The file to make
        out: PathBuf,
    },
}

impl Arguments {
    pub(super) fn run(self) -> Outcome {
        let (key, path, advice) = match self.command {
            Command::New { fleet_key } => {
                let advice =
                    "it opens every device, so keep it on the master, and keep a copy safe";
                (Key::Fleet(FleetKey::generate()?), fleet_key, advice)
            }
            Command::Derive { fleet_key, name, out } => {
                let key = FleetKey::load_whole(&fleet_key)?.device(&name);
                (Key::Device(key), out, "give it to that device's agent, as --key-file")
            }
            Command::ReadOnly { fleet_key, out } => {
                let key = FleetKey::load_whole(&fleet_key)?.read_only();
                (Key::Fleet(key), out, "it reads every device, and writes to none")
            }
        };
        let shown = path.display();
        create(&path, &key.to_text()).map_err(|error| {
            Failure::Usage(match error.kind() {
                io::ErrorKind::AlreadyExists => {
                    format!("{shown} exists, and a key never overwrites a file")
                }
                _ => format!("cannot write {shown}: {error}"),
            })
        })?;
        note(format_args!("made {shown}: {advice}"));
        Ok(())
    }
}

/// Creates a key file and syncs it to disk: device keys may be derived from this key, so it must
/// survive a power cut.
fn create(path: &Path, text: &str) -> io::Result<()> {
    let mut file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(path)?;
    let written = file.write_all(text.as_bytes()).and_then(|()| file.sync_all());
    written.inspect_err(|_| drop(fs::remove_file(path)))?;
    // Best effort: not every file system can sync a directory.
    let _ = File::open(path.with_file_name(".")).and_then(|directory| directory.sync_all());
    Ok(())
}
