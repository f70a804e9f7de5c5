//! The `marathontp` command.

fn main() -> std::process::ExitCode {
    marathontp::cli::main()
}
