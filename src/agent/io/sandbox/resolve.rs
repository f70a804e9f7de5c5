//! Where a path leads.

use std::path::{Component, Path, PathBuf};

/// As in Linux.
const MAX_LINKS: u32 = 40;

/// As [`std::fs::canonicalize`], but the path, or a link's target, need not exist. It may block.
pub(super) fn resolve(path: &Path) -> PathBuf {
    let mut resolved = PathBuf::new();
    walk(&mut resolved, &std::path::absolute(path).unwrap_or_default(), &mut 0);
    resolved
}

fn walk(resolved: &mut PathBuf, path: &Path, links: &mut u32) {
    for component in path.components() {
        match component {
            Component::CurDir => {}
            Component::ParentDir => drop(resolved.pop()),
            _ => {
                resolved.push(component);
                if let (Ok(target), ..MAX_LINKS) = (resolved.read_link(), *links) {
                    *links += 1;
                    resolved.pop();
                    walk(resolved, &target, links);
                }
            }
        }
    }
}
