//! Hands a written value to a file or a command.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;

use crate::agent::io::{Io, Pool, remedy_for_refusal};
use crate::list::{Program, Resource, Sink};
use crate::wire::{Decimal, Value};

pub(crate) async fn deliver(io: &Io, sink: &Sink, value: &Value<'_>) -> io::Result<()> {
    let text = text_of(value, sink)?;
    let line = format!("{text}\n");
    match &sink.resource {
        Resource::Command(program) => {
            let mut program = program.clone();
            if let Some(template) = &sink.argument {
                program.arguments.push(argument(template, &text, &program)?);
            }
            io.write_command(&program, line.as_bytes(), sink.timeout).await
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
                options.open(path).map_err(with_remedy)?.write_all(line.as_bytes())
            })
            .await
        }
    }
}

/// Whether the sink was stopped in the middle, as opposed to refusing the value or never starting.
pub(super) fn was_cut_short(error: &io::Error) -> bool {
    use io::ErrorKind::{FileTooLarge, Interrupted, QuotaExceeded, StorageFull, TimedOut};
    matches!(error.kind(), TimedOut | Interrupted | StorageFull | QuotaExceeded | FileTooLarge)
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
