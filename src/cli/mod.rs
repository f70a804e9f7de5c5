//! The command line: wiring and printing. Public only so that the binary can reach it.

mod agent;
mod check;
#[cfg(feature = "master")]
mod demo;
mod describe;
mod dial;
#[cfg(feature = "keys")]
mod key;
#[cfg(feature = "master")]
mod master;
mod outcome;
mod output;
mod reload;
#[cfg(feature = "master")]
mod simulate;
mod systemd;
#[cfg(feature = "utp")]
mod tail;
#[cfg(feature = "client")]
mod tools;

use std::ffi::OsStr;
use std::process::ExitCode;

use clap::{Arg, CommandFactory, FromArgMatches, Parser, Subcommand};

use self::outcome::{Failure, Outcome};
use crate::process::allocator;

/// MarathonTP: read and write a device's numbered values over UDP
#[derive(Parser)]
#[command(name = "marathontp", version, after_help = AFTER_HELP)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
    /// Log more, such as each datagram that a command or the master sends and receives
    #[arg(short, long, global = true, env = "MARATHONTP_VERBOSE", value_parser = clap::builder::BoolishValueParser::new(), display_order = 900)]
    verbose: bool,
}

const AFTER_HELP: &str = "Results go to stdout and logs to stderr.
Exit status: 0 done, 1 the device refused or did not answer, 2 bad usage or a bad file.";

#[derive(Subcommand)]
enum Command {
    Agent(Box<agent::Arguments>),
    #[cfg(feature = "master")]
    Master(master::Arguments),
    #[cfg(feature = "master")]
    Demo(demo::Arguments),
    #[cfg(feature = "master")]
    Simulate(simulate::Arguments),
    #[cfg(feature = "utp")]
    Tail(tail::Arguments),
    #[cfg(feature = "client")]
    #[command(flatten)]
    Tool(tools::Tool),
    #[cfg(feature = "keys")]
    Key(key::Arguments),
    Reload(reload::Arguments),
    Check(check::Arguments),
    Describe(describe::Arguments),
}

/// The definition that man pages and completions are made from.
pub fn command() -> clap::Command {
    Arguments::command()
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    let matches = ignore_empty_variables(command()).try_get_matches();
    let Arguments { command, verbose } =
        match matches.and_then(|matches| Arguments::from_arg_matches(&matches)) {
            Ok(arguments) => arguments,
            Err(help) if !help.use_stderr() => help.exit(),
            Err(error) => {
                output::fatal(error);
                return ExitCode::from(2);
            }
        };
    allocator::keep_heap_compact();
    output::start_logging(verbose);
    let outcome = match command {
        Command::Agent(arguments) => block_on(arguments.run()),
        #[cfg(feature = "master")]
        Command::Master(arguments) => block_on(arguments.run()),
        #[cfg(feature = "master")]
        Command::Demo(arguments) => block_on(arguments.run()),
        #[cfg(feature = "master")]
        Command::Simulate(arguments) => block_on(arguments.run()),
        #[cfg(feature = "utp")]
        Command::Tail(arguments) => block_on(arguments.run()),
        #[cfg(feature = "client")]
        Command::Tool(tool) => block_on(tool.run()),
        #[cfg(feature = "keys")]
        Command::Key(arguments) => arguments.run(),
        Command::Reload(arguments) => arguments.run(),
        Command::Check(arguments) => block_on(arguments.run()),
        Command::Describe(arguments) => block_on(arguments.run()),
    };
    outcome.map_or_else(report, |()| ExitCode::SUCCESS)
}

/// Treats empty environment variables, common in unit and container templates, as unset.
fn ignore_empty_variables(command: clap::Command) -> clap::Command {
    let is_empty = |name: &OsStr| std::env::var_os(name).is_some_and(|value| value.is_empty());
    let ignore =
        |flag: Arg| if flag.get_env().is_some_and(is_empty) { flag.env(None) } else { flag };
    command.mut_args(ignore).mut_subcommands(ignore_empty_variables)
}

fn report(failure: Failure) -> ExitCode {
    let (status, message) = match failure {
        Failure::Usage(message) => (2, message),
        Failure::Failed(message) => (1, message),
        Failure::OutputClosed => return ExitCode::SUCCESS,
    };
    output::fatal(format_args!("error: {message}"));
    ExitCode::from(status)
}

fn block_on(command: impl Future<Output = Outcome>) -> Outcome {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome = runtime.block_on(command);
    // A name lookup or a read that is stuck must not hold up the exit.
    runtime.shutdown_background();
    outcome
}

#[cfg(test)]
mod tests {

    #[test]
    fn the_definition_is_consistent() {
        super::command().debug_assert();
    }
}
