use std::path::Path;
use std::process::Command;

use crate::support::*;

/// `cargo test` builds the examples beside the binary.
fn example(name: &str, argument: &str) -> Process {
    Process::spawn(
        Command::new(Path::new(BINARY).with_file_name("examples").join(name)).arg(argument),
    )
}

#[test]
fn the_client_example_talks_to_the_embedded_agent() {
    let process = example("embed_agent", "127.0.0.1:0");
    let agent = Agent { address: process.printed("serving on ").parse().unwrap(), process };
    let output = example("use_client", &agent.address.to_string()).finish().ok();
    assert!(output.ends_with("\npump-station\n3.5\n"), "{output}");
    assert_eq!([agent.write(110, 5.25), agent.read(110)], ["2", "0:Si:3.5"]);
    assert_ne!(agent.read(104), "0:Lo:0");
}
