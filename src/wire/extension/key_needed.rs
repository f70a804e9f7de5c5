//! All that a keyed agent says in clear: that it needs a key, and for which name.

use crate::text::percent;
use crate::wire::{Body, Command, Direction, Frame, Value};

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct KeyNeeded(pub(crate) String);

impl KeyNeeded {
    /// For index 3 in the answer to a discovery. The vendor has taken 2.
    pub(crate) const SECURITY_MODE: u8 = 3;

    /// Appends the answer to `request`.
    pub(crate) fn write(name: &str, request: &Frame<'_>, out: &mut Vec<u8>) {
        let name = percent::encode(name);
        let (command, payload) = match request.command {
            Command::Discover => {
                (Command::Discover, format!("0:St:{name}:0:By:{}", Self::SECURITY_MODE))
            }
            _ => (Command::KeyNeeded, name),
        };
        // This cannot fail: only 1.1 has discovery, and a name is short.
        let _ = Frame::write(request.header, (Direction::Answer, command), None, out, |out| {
            out.extend_from_slice(payload.as_bytes());
            Ok(())
        });
    }

    /// What `answer` says, if it is this.
    pub(crate) fn parse(answer: &Frame<'_>) -> Option<Self> {
        let name = match answer.command {
            Command::KeyNeeded => percent::decode(answer.payload),
            Command::Discover => {
                let body = Body::parse(answer.direction, answer.command, answer.payload).ok()?;
                let Body::DiscoverAnswer(items) = body else { return None };
                let [Ok(Value::String(name)), Ok(Value::Byte(Self::SECURITY_MODE))] = &items[..]
                else {
                    return None;
                };
                percent::decode(name.as_bytes())
            }
            _ => None,
        };
        name.map(Self)
    }
}
