//! Has a release binary linked with the agent's code in one place, which saves memory.

use std::env;
use std::path::PathBuf;
use std::process::Command;

const SCRIPT: &str = "packaging/agent-code.ld";

fn main() {
    println!("cargo::rerun-if-changed={SCRIPT}");
    let is_release = env::var("PROFILE").is_ok_and(|profile| profile == "release");
    // Gold and mold cannot read the script, and GNU ld takes many minutes over its patterns.
    if is_release
        && linker_is_lld() == Some(true)
        && let Ok(script) = std::path::absolute(SCRIPT)
    {
        println!("cargo::rustc-link-arg-bins=-T{}", script.display());
    }
}

/// Links an empty program as the binary will be linked, and looks for LLD's signature in it.
fn linker_is_lld() -> Option<bool> {
    let program = PathBuf::from(env::var_os("OUT_DIR")?).join("empty");
    let source = program.with_extension("rs");
    std::fs::write(&source, "fn main() {}").ok()?;

    let mut rustc = Command::new(env::var_os("RUSTC")?);
    rustc.arg(source).arg("-o").arg(&program).args(["--target", &env::var("TARGET").ok()?]);
    rustc.args(env::var("RUSTC_LINKER").map(|linker| format!("-Clinker={linker}")));
    rustc.args(env::var("CARGO_ENCODED_RUSTFLAGS").ok()?.split_terminator('\x1F'));
    rustc.output().ok().filter(|ran| ran.status.success())?;

    let linked = std::fs::read(program).ok()?;
    let linked = String::from_utf8_lossy(&linked);
    Some(linked.split('\0').any(|text| text.starts_with("Linker: ") && text.contains("LLD")))
}
