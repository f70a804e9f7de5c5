//! Hands a written value to a file or a command.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;

use crate::agent::io::{Io, Lane};
use crate::list::{Resource, Sink};
use crate::wire::Value;

pub(crate) async fn deliver(io: &Io, sink: &Sink, value: &Value<'_>) -> io::Result<()> {
    let line = match value {
        Value::Boolean(flag) => format!("{}\n", u8::from(*flag)),
        other => format!("{other}\n"),
    };
    match &sink.resource {
        Resource::Command(program) => {
            io.run(&mut Lane::Sink, program, line.as_bytes(), sink.timeout).await.map(drop)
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
            io.access(&mut Lane::Sink, path, sink.timeout, move |path| {
                options.open(path)?.write_all(line.as_bytes())
            })
            .await
        }
    }
}
