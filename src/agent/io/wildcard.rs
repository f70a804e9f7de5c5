//! Finds the files that a path with `*` or `{label}` stands for.

use std::io;
use std::path::PathBuf;

use crate::list::{EntryLabels, PathPattern};

/// The most directory entries that one search looks at.
const MAX_LOOKED_AT: usize = 100_000;

/// `path` if it has no `*` or exists as written, and else its one match.
pub(super) fn resolve(path: PathBuf) -> io::Result<PathBuf> {
    if !path.as_os_str().as_encoded_bytes().contains(&b'*') || path.symlink_metadata().is_ok() {
        return Ok(path);
    }
    match matches_of(&PathPattern { path, has_labels: false })?.as_slice() {
        [] => Err(io::Error::new(io::ErrorKind::NotFound, "no file matches")),
        [(_, only)] => Ok(only.clone()),
        all @ [(_, first), (_, second), ..] => {
            let (count, first, second) = (all.len(), first.display(), second.display());
            Err(io::Error::other(format!(
                "{count} files match where one must, such as {first} and {second}"
            )))
        }
    }
}

/// As in a shell, a name with a leading dot, which temporary files often have, must be asked for.
pub(crate) fn matches_of(pattern: &PathPattern) -> io::Result<Vec<(EntryLabels, PathBuf)>> {
    let (mut found, mut looked_at) = (vec![(EntryLabels::default(), PathBuf::new())], 0);
    for component in &pattern.path {
        let wanted = component.to_string_lossy();
        let Some(matcher) = pattern.matcher(&wanted) else {
            found.iter_mut().for_each(|(_, path)| path.push(component));
            continue;
        };
        for (labels, directory) in std::mem::take(&mut found) {
            for entry in directory.read_dir().into_iter().flatten() {
                looked_at += 1;
                if looked_at > MAX_LOOKED_AT {
                    return Err(io::Error::other(format!(
                        "the path leads through more than {MAX_LOOKED_AT} files"
                    )));
                }
                let file_name = entry?.file_name();
                let name = file_name.to_string_lossy();
                let Some(groups) = matcher
                    .captures(&name)
                    .filter(|_| name.starts_with('.') == wanted.starts_with('.'))
                else {
                    continue;
                };
                let own = matcher
                    .capture_names()
                    .flatten()
                    .filter_map(|label| Some((label, groups.name(label)?.as_str())));
                found.push((labels.pairs().chain(own).collect(), directory.join(&file_name)));
            }
        }
    }
    found.retain(|(_, path)| path.exists());
    found.sort();
    Ok(found)
}
