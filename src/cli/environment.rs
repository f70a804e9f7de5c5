//! Variables that are set but empty, as in a unit's or a container's template, count as unset.

use std::ffi::{OsStr, OsString};

use clap::{Arg, Command};

pub(super) fn variable(name: impl AsRef<OsStr>) -> Option<OsString> {
    std::env::var_os(name).filter(|value| !value.is_empty())
}

pub(super) fn ignore_empty(command: Command) -> Command {
    let is_empty = |name: &OsStr| std::env::var_os(name).is_some_and(|value| value.is_empty());
    let ignore =
        |flag: Arg| if flag.get_env().is_some_and(is_empty) { flag.env(None) } else { flag };
    command.mut_args(ignore).mut_subcommands(ignore_empty)
}
