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

#[test]
#[ignore = "needs Python"]
fn the_python_example_reads_a_catalog_and_its_values() {
    let site = Site::new();
    let text: String =
        (0..300).map(|number| format!("n{number:03} {}\n", i64::MAX - number)).collect();
    site.write("mac", "02:00:00:aa:bb:cc").write("rows", &text).list(&[
        ("mac", "string", "source.file = 'mac'"),
        ("unset", "byte", ""),
        (
            "count",
            "long",
            r"rows = 300
            source = { file = 'rows', pattern = '(?<n>\w+) (\d+)' }",
        ),
    ]);
    let agent = site.agent("list.toml");
    agent.until(401, &format!("0:Lo:{}", i64::MAX - 299));
    let script = shipped("examples/read_catalog.py");
    let output =
        site.run(&format!("python3 {} 127.0.0.1 {}", script.display(), agent.address.port())).ok();
    let rows: String =
        text.lines().map(|line| format!("count{{n=\"{}\n", line.replace(' ', "\"} "))).collect();
    assert_eq!(output, format!("mac 02:00:00:aa:bb:cc\nunset -\n{rows}"));
}
