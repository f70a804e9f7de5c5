//! Runs a source's or a sink's command: own process group, capped output, one deadline.

use std::io;
use std::process::Stdio;
use std::time::Duration;

use nix::sys::signal::{Signal, killpg};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::Pid;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};
use tokio::process::{Child, Command};

use super::file::{MAX_OUTPUT, within_cap};
use super::limit::within;
use crate::list::Program;

/// With these a child could pose as the agent to systemd.
const SERVICE_VARIABLES: [&str; 3] = ["NOTIFY_SOCKET", "WATCHDOG_PID", "WATCHDOG_USEC"];

/// Runs `program` with `input` on its standard input, and returns its standard output.
pub(super) async fn run(program: &Program, input: &[u8], timeout: Duration) -> io::Result<Vec<u8>> {
    let mut command = Command::new(&program.path);
    command.args(&program.arguments).process_group(0).kill_on_drop(true);
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    for variable in SERVICE_VARIABLES {
        command.env_remove(variable);
    }
    if let Some(directory) = &program.directory {
        command.current_dir(directory);
    }
    let mut child = command.spawn()?;
    let leader = child.id().and_then(|id| id.try_into().ok()).ok_or(io::ErrorKind::NotFound)?;
    let leader = Pid::from_raw(leader);
    let outcome = within(timeout, converse(&mut child, Group(leader), input)).await;
    // The group is killed by now. Reaping it keeps one run from overlapping the next.
    let _ = child.start_kill();
    let _ = tokio::time::timeout(timeout, reap(child, leader)).await;
    outcome
}

/// As a container's first process, the agent also inherits what the leader has left behind.
async fn reap(mut child: Child, leader: Pid) {
    let _ = child.wait().await;
    let members = Pid::from_raw(-leader.as_raw());
    while let Ok(status) = waitpid(members, Some(WaitPidFlag::WNOHANG)) {
        if status == WaitStatus::StillAlive {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
    }
}

async fn converse(child: &mut Child, group: Group, input: &[u8]) -> io::Result<Vec<u8>> {
    let (stdin, stdout, stderr) = (child.stdin.take(), child.stdout.take(), child.stderr.take());
    let exit = async {
        if let Some(mut stdin) = stdin {
            // A command is free not to read its input.
            let _ = stdin.write_all(input).await;
        }
        let status = child.wait().await;
        // What it left running would hold the pipes open.
        drop(group);
        status
    };
    let (status, output, complaint) =
        tokio::try_join!(exit, read_capped(stdout), read_capped(stderr))?;
    if status.success() {
        return Ok(output);
    }
    Err(io::Error::other(match String::from_utf8_lossy(&complaint).trim().lines().last() {
        Some(last_words) => format!("{status}: {last_words:.200}"),
        None => status.to_string(),
    }))
}

async fn read_capped(pipe: Option<impl AsyncRead + Unpin>) -> io::Result<Vec<u8>> {
    let mut output = Vec::new();
    if let Some(pipe) = pipe {
        pipe.take(MAX_OUTPUT + 1).read_to_end(&mut output).await?;
    }
    within_cap(output)
}

/// Kills a process group when dropped, so also when the run is cancelled.
struct Group(Pid);

impl Drop for Group {
    fn drop(&mut self) {
        let _ = killpg(self.0, Signal::SIGKILL);
    }
}
