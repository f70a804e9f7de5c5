//! Hands a written value to a file or a command.

use std::fs::File;
use std::io::{self, ErrorKind, Write};
use std::ops::RangeInclusive;
use std::os::unix::fs::OpenOptionsExt;

use crate::agent::io::{Io, Pool, remedy_for_refusal};
use crate::list::{Program, Resource, Sink};
use crate::wire::{Decimal, Value};

/// How a shell exits when a signal has ended its last command.
const SIGNALLED: RangeInclusive<u8> = 129..=192;

pub(super) enum Failure {
    /// The sink never started, or has itself refused the value.
    NotTaken(io::Error),
    /// It may have acted.
    NoVerdict(io::Error),
}

/// Of the errors around a sink, only these come once it has started.
impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        let was_cut_short = matches!(error.kind(), ErrorKind::TimedOut | ErrorKind::FileTooLarge)
            || error.raw_os_error() == Some(libc::ECHILD);
        if was_cut_short { Self::NoVerdict(error) } else { Self::NotTaken(error) }
    }
}

/// `may_start` has the last word, after any wait for the file or for room to run in.
pub(super) async fn deliver(
    io: &Io,
    sink: &Sink,
    value: &Value<'_>,
    may_start: impl FnOnce() -> io::Result<()> + Send + 'static,
) -> Result<(), Failure> {
    let text = text_of(value, sink)?;
    let line = format!("{text}\n");
    match &sink.resource {
        Resource::Command(program) => {
            let mut program = program.clone();
            if let Some(template) = &sink.argument {
                program.arguments.push(argument(template, &text, &program)?);
            }
            let exit = io.write_command(&program, line.as_bytes(), sink.timeout, may_start).await?;
            match exit.code() {
                Some(0) => Ok(()),
                Some(code) if !SIGNALLED.contains(&code) => Err(Failure::NotTaken(exit.to_error())),
                _ => Err(Failure::NoVerdict(exit.to_error())),
            }
        }
        Resource::File(path) => {
            let mut options = File::options();
            // A file in an unplugged device's place would swallow the value.
            let is_device = path.starts_with("/dev") && !path.starts_with("/dev/shm");
            // A FIFO without a reader fails at once, where it would deliver a refused value later.
            options
                .write(true)
                .create(!is_device)
                .truncate(true)
                .custom_flags(libc::O_NONBLOCK | libc::O_NOCTTY);
            io.access(Pool::Sinks, path, sink.timeout, move |path| {
                may_start()?;
                Ok(write_line(options.open(path).map_err(with_remedy)?, line.as_bytes()))
            })
            .await?
        }
    }
}

/// A driver refuses a value by failing the first call with one of a few errors. After any other,
/// such as a full disk or a bus error, it may have taken some or all of it.
fn write_line(mut file: File, line: &[u8]) -> Result<(), Failure> {
    use libc::{EACCES, EAGAIN, EBUSY, EINVAL, ENODEV, EOPNOTSUPP, EPERM, EPIPE, ERANGE};
    const REFUSALS: [i32; 9] =
        [EACCES, EAGAIN, EBUSY, EINVAL, ENODEV, EOPNOTSUPP, EPERM, EPIPE, ERANGE];
    match file.write(line) {
        Ok(taken) => file.write_all(&line[taken..]).map_err(Failure::NoVerdict),
        Err(error) if error.raw_os_error().is_some_and(|number| REFUSALS.contains(&number)) => {
            Err(Failure::NotTaken(error))
        }
        Err(error) => Err(Failure::NoVerdict(error)),
    }
}

fn with_remedy(error: io::Error) -> io::Error {
    let Some(remedy) = remedy_for_refusal(&error) else { return error };
    io::Error::new(error.kind(), format!("{error}; {remedy}"))
}

fn text_of(value: &Value<'_>, sink: &Sink) -> io::Result<String> {
    match (value, sink.scaling) {
        (Value::Boolean(flag), _) => Ok(u8::from(*flag).to_string()),
        (_, None) => Ok(value.to_string()),
        (_, Some(scaling)) => {
            let raw = Decimal::parse(value.to_string().as_bytes())
                .ok()
                .and_then(|number| scaling.reverse(number));
            raw.map(Decimal::plain)
                .ok_or_else(|| io::Error::other("the value is too large to scale"))
        }
    }
}

/// A writer must not be able to hand the command an option.
fn argument(template: &str, text: &str, program: &Program) -> io::Result<String> {
    let argument = template.replace(Sink::PLACEHOLDER, text);
    let options_are_over = program.arguments.iter().any(|earlier| earlier == "--");
    if argument.starts_with('-') && !template.starts_with('-') && !options_are_over {
        return Err(io::Error::other(
            "the value would pass for an option; if the command takes `--`, end it with that",
        ));
    }
    Ok(argument)
}
