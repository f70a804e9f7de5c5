//! A `*` in a path, for files whose number changes from boot to boot.

use std::io;
use std::path::{Path, PathBuf};

/// The most directory entries that one search looks at.
const MAX_LOOKED_AT: usize = 100_000;

/// `path` if it has no `*` or exists as written, and else its one match.
pub(super) fn resolve(path: PathBuf) -> io::Result<PathBuf> {
    if !path.as_os_str().as_encoded_bytes().contains(&b'*') || path.symlink_metadata().is_ok() {
        return Ok(path);
    }
    match matches_of(&path)?.as_slice() {
        [] => Err(io::Error::new(io::ErrorKind::NotFound, "no file matches")),
        [only] => Ok(only.clone()),
        all @ [first, second, ..] => {
            let (count, first, second) = (all.len(), first.display(), second.display());
            Err(io::Error::other(format!(
                "{count} files match where one must, such as {first} and {second}"
            )))
        }
    }
}

fn matches_of(path: &Path) -> io::Result<Vec<PathBuf>> {
    let (mut found, mut looked_at) = (vec![PathBuf::new()], 0);
    for component in path {
        let wanted = component.to_string_lossy();
        if !wanted.contains('*') {
            found.iter_mut().for_each(|path| path.push(component));
            continue;
        }
        let directories = std::mem::take(&mut found);
        for entry in directories.iter().filter_map(|directory| directory.read_dir().ok()).flatten()
        {
            looked_at += 1;
            if looked_at > MAX_LOOKED_AT {
                return Err(io::Error::other(format!(
                    "the `*` leads through more than {MAX_LOOKED_AT} files"
                )));
            }
            let entry = entry?;
            found.extend(
                is_match(&wanted, &entry.file_name().to_string_lossy()).then(|| entry.path()),
            );
        }
    }
    found.retain(|path| path.exists());
    found.sort();
    Ok(found)
}

/// As in a shell, a `*` does not match a leading dot, which temporary files often have.
fn is_match(wanted: &str, name: &str) -> bool {
    let mut pieces = wanted.split('*');
    let (first, last) = (pieces.next().unwrap_or_default(), pieces.next_back().unwrap_or_default());
    let middle = name.strip_prefix(first).and_then(|rest| rest.strip_suffix(last));
    let is_hidden = first.is_empty() && name.starts_with('.');
    !is_hidden
        && middle
            .and_then(|middle| {
                pieces.try_fold(middle, |rest, piece| Some(rest.split_once(piece)?.1))
            })
            .is_some()
}
