//! Scripts and files that stand for a device's tools and its kernel.

use std::fs::Permissions;
use std::os::unix::fs::PermissionsExt;

use super::{Process, Site};

impl Site {
    /// Makes the shell script `script` the site's `program`.
    pub fn stand_in(&self, program: &str, script: &str) -> &Self {
        let name = format!("bin/{program}");
        self.write_below(&name, format!("#!/bin/sh\n{script}\n"));
        std::fs::set_permissions(self.path(&name), Permissions::from_mode(0o755)).unwrap();
        self
    }

    /// As [`write`](Self::write), and makes the directories that lead to it.
    pub fn write_below(&self, name: &str, content: impl AsRef<[u8]>) -> &Self {
        std::fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        self.write(name, content)
    }

    /// Writes `list.toml`, with the site as the root of each quoted path in `directories`.
    pub fn rooted_list(&self, list: &str, directories: &[&str]) -> &Self {
        let rooted = |list: String, directory: &&str| {
            list.replace(&format!("\"/{directory}/"), &format!("\"{directory}/"))
        };
        self.write("list.toml", directories.iter().fold(list.to_owned(), rooted))
    }

    /// It finds the stand-ins before any other program.
    pub fn spawn_with_stand_ins(&self, line: &str) -> Process {
        let path = format!("{}:{}", self.path("bin").display(), std::env::var("PATH").unwrap());
        Process::spawn(self.command(line).env("PATH", path))
    }

    /// Each value that `check --run` shows, as in `level 2.5 meters`.
    pub fn tried_values(&self, list: &str) -> Vec<String> {
        let ran = self.spawn_with_stand_ins(&format!("marathontp check --run {list}")).finish();
        assert!(!ran.stdout.contains("warning"), "{}", ran.stdout);
        let row = |line: &str| {
            let (index, rest) = line.trim_start().split_once("  ")?;
            let (name, value) = rest.split_once(' ').filter(|_| index.parse::<u16>().is_ok())?;
            Some(format!("{name} {}", value.trim()))
        };
        let rows: Vec<_> = ran.stdout.lines().filter_map(row).collect();
        assert!(!rows.is_empty(), "{ran:?}");
        rows.into_iter().filter(|row| !row.contains("no value")).collect()
    }
}
