//! Keeps the running fleet in line with its inventories, and reloads it.

mod health;
mod watcher;

pub(crate) use self::watcher::Watcher;
