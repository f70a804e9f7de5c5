//! The file that `htpasswd -B` writes. No error here repeats what it holds.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::path::Path;
use std::sync::Arc;

use bcrypt::HashParts;
use sha2::{Digest, Sha256};

use crate::input::{FileError, read_secret_text};

const MAX_MEBIBYTES: u64 = 1;
/// Those that `htpasswd -C` takes. The highest needs seconds.
const COSTS: RangeInclusive<u32> = 4..=17;
const REMEDY: &str = "add each user with `htpasswd -B FILE NAME`";

/// At least one, sorted by name.
#[derive(Clone)]
pub(in crate::http) struct Users(Arc<[User]>);

pub(super) struct User {
    pub(super) name: String,
    pub(super) hash: String,
}

impl Users {
    pub(in crate::http) fn read(path: &Path) -> Result<Self, FileError> {
        Self::parse(&read_secret_text(path, MAX_MEBIBYTES)?)
            .map_err(|cause| FileError::new(path, cause).remedy(REMEDY))
    }

    pub(super) fn parse(text: &str) -> Result<Self, String> {
        let mut hashes = BTreeMap::new();
        let lines = (1..).zip(text.lines().map(str::trim));
        for (number, line) in lines.filter(|(_, line)| !line.is_empty() && !line.starts_with('#')) {
            let (name, hash) =
                parse_line(line).map_err(|cause| format!("line {number} {cause}"))?;
            if let Some((first, _)) = hashes.insert(name, (number, hash)) {
                return Err(format!("lines {first} and {number} name the same user"));
            }
        }
        if hashes.is_empty() {
            return Err("the file has no user".to_owned());
        }
        let user =
            |(name, (_, hash)): (&str, (u32, &str))| User { name: name.into(), hash: hash.into() };
        Ok(Self(hashes.into_iter().map(user).collect()))
    }

    pub(super) fn find(&self, name: &[u8]) -> Option<&User> {
        self.0.binary_search_by(|user| user.name.as_bytes().cmp(name)).ok().map(|at| &self.0[at])
    }

    /// The user whose hash is tried for a name that nobody has, so that it takes as long as a real
    /// one. It is always the same for a name, and no stranger can tell which.
    pub(super) fn decoy_for(&self, name: &[u8]) -> &User {
        let digest = Sha256::new_with_prefix(&self.0[0].hash).chain_update(name).finalize();
        &self.0[usize::from(u16::from_be_bytes([digest[0], digest[1]])) % self.0.len()]
    }
}

/// Apache allows a remark after a second colon.
fn parse_line(line: &str) -> Result<(&str, &str), String> {
    let mut fields = line.split(':').map(str::trim);
    let (name, hash) = fields
        .next()
        .filter(|name| !name.is_empty())
        .zip(fields.next())
        .ok_or("is not NAME:HASH")?;
    let cost = hash.parse::<HashParts>().map_err(|_| "has no bcrypt hash")?.get_cost();
    match COSTS.contains(&cost) {
        true => Ok((name, hash)),
        false => Err(format!("has the cost {cost}, not {} to {}", COSTS.start(), COSTS.end())),
    }
}
