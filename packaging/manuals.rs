//! Writes the man pages and the shell completions into the directory that it is given.

use std::error::Error;
use std::path::PathBuf;

use clap_complete::Shell;

fn main() -> Result<(), Box<dyn Error>> {
    let directory = PathBuf::from(std::env::args_os().nth(1).ok_or("usage: manuals DIRECTORY")?);
    std::fs::create_dir_all(&directory)?;
    let mut command = marathontp::cli::command();
    clap_mangen::generate_to(command.clone(), &directory)?;
    for shell in [Shell::Bash, Shell::Fish, Shell::Zsh] {
        clap_complete::generate_to(shell, &mut command, "marathontp", &directory)?;
    }
    Ok(())
}
