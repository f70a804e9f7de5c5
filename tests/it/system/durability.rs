//! What must reach the disk before an answer leaves. No kill shows it, since the kernel's cache
//! outlives a process.

use crate::support::*;

/// `-D` keeps the agent our own child, and `-z` logs each call once it has succeeded. The syncs are
/// held up, so that an answer that does not wait for them comes first.
const STRACE: &str = "strace -D -f -z -y -s 100 -o trace \
    -e trace=/^(f(data)?sync|rename(at2?)?|send(to|m?msg))$ \
    -e inject=fsync,fdatasync:delay_enter=200ms";

#[test]
#[ignore = "needs strace"]
fn a_write_is_synced_with_its_directory_before_code_0_is_sent() {
    let site = Site::new();
    site.list(&[("a", "byte", "access = 'read-write'\npersist = true")]);
    let agent = Agent::of(site.spawn(&format!(
        "{STRACE} marathontp agent list.toml --state-dir state --listen 127.0.0.1:0"
    )));
    assert_eq!(agent.caller().ask("{1.0:R:1:2:100:7}"), "{1.0:A:1:2:0}");

    let step = |call: &str| match call {
        _ if call.contains("sync(") && call.contains("/state/") => Some("sync the file"),
        _ if call.contains("rename") && call.contains("values\"") => Some("put it in place"),
        _ if call.contains("sync(") && call.contains("/state>") => Some("sync the directory"),
        _ if call.contains("{1.0:A:1:2:0}") => Some("answer"),
        _ => None,
    };
    let trace = until("the answer in the trace", || {
        Some(site.read("trace"))
            .filter(|trace| trace.lines().any(|call| step(call) == Some("answer")))
    });
    assert_eq!(
        trace.lines().filter_map(step).collect::<Vec<_>>(),
        ["sync the file", "put it in place", "sync the directory", "answer"],
        "{trace}"
    );
}
