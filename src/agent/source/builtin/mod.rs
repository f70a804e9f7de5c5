//! Sources for figures that no one file holds. Each lists things with labels, to be read one by one.

pub(super) mod filesystems;
pub(super) mod temperatures;
