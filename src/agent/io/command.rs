//! Runs a command to its end: capped output, one deadline.

use std::io;
use std::process::ExitStatus;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};

use super::limit::{MAX_OUTPUT, within, within_cap};
use super::process::{Pipes, Process};
use crate::list::Program;

/// How a command ended.
pub(crate) struct Exit {
    pub(super) status: ExitStatus,
    pub(super) stderr: Vec<u8>,
}

impl Exit {
    /// `None` if a signal ended it.
    pub(crate) fn code(&self) -> Option<u8> {
        self.status.code()?.try_into().ok()
    }

    /// The status, with the last thing that the command complained of.
    pub(crate) fn to_error(&self) -> io::Error {
        let status = self.status;
        let cause = match String::from_utf8_lossy(&self.stderr).trim().lines().last() {
            Some(complaint) => format!("{status}: {complaint:.200}"),
            None => status.to_string(),
        };
        io::Error::other(cause)
    }
}

/// Runs `program` with `input` on its standard input, and returns its standard output.
pub(super) async fn run(
    program: &Program,
    input: &[u8],
    timeout: Duration,
) -> io::Result<(Vec<u8>, Exit)> {
    let (mut process, pipes) = Process::spawn(program)?;
    let outcome = within(timeout, converse(&mut process, pipes, input)).await;
    process.end().await;
    outcome
}

async fn converse(
    process: &mut Process,
    pipes: Pipes,
    input: &[u8],
) -> io::Result<(Vec<u8>, Exit)> {
    let Pipes { mut stdin, stdout, stderr } = pipes;
    let exit = async {
        // A command is free not to read its input.
        let _ = stdin.write_all(input).await;
        drop(stdin);
        process.wait().await
    };
    let (status, output, stderr) =
        tokio::try_join!(exit, read_capped(stdout), read_capped(stderr))?;
    Ok((output, Exit { status, stderr }))
}

async fn read_capped(pipe: impl AsyncRead + Unpin) -> io::Result<Vec<u8>> {
    let mut output = Vec::new();
    pipe.take(MAX_OUTPUT + 1).read_to_end(&mut output).await?;
    within_cap(output)
}
