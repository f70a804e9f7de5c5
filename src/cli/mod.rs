//! The command line: wiring and printing. Public only so that the binary can reach it.

mod agent;
mod agent_keys;
mod agent_metrics;
mod check;
mod daemon;
mod describe;
#[cfg_attr(not(any(feature = "ulep", feature = "iot")), path = "no_dial.rs")]
mod dial;
mod environment;
mod failure;
#[cfg(feature = "master")]
mod fleet;
#[cfg(feature = "keys")]
mod key;
#[cfg(feature = "client")]
mod key_flags;
mod logging;
mod output;
mod reload;
mod stop;
#[cfg(feature = "client")]
mod tools;

use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

use self::failure::{Failure, Outcome};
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
    #[command(flatten)]
    Fleet(fleet::FleetCommand),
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
    let matches = environment::ignore_empty(command()).try_get_matches();
    let Arguments { command, verbose } =
        match matches.and_then(|matches| Arguments::from_arg_matches(&matches)) {
            Ok(arguments) => arguments,
            Err(help) if !help.use_stderr() => help.exit(),
            Err(error) => {
                logging::fatal(error);
                return ExitCode::from(2);
            }
        };
    allocator::keep_heap_compact();
    logging::start(verbose);
    let outcome = match command {
        Command::Agent(arguments) => block_on(arguments.run()),
        #[cfg(feature = "master")]
        Command::Fleet(command) => block_on(command.run()),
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

fn report(failure: Failure) -> ExitCode {
    let (status, message) = match failure {
        Failure::Usage(message) => (2, message),
        Failure::Failed(message) => (1, message),
        Failure::OutputClosed => return ExitCode::SUCCESS,
    };
    logging::fatal(format_args!("error: {message}"));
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
