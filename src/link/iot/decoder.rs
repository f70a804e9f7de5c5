//! Makes messages of a stream, however it was cut into reads.

use std::time::{Duration, Instant};

use super::message::{
    BufferSize, END_OF_TEXT, HIGH_FLAG, Id, LOW_FLAG, Message, Method, SEPARATOR, VERSION,
};

pub(crate) const MAX_BODY: usize = 8192;
const MAX_OPEN: usize = 4;
pub(super) const REASSEMBLY_TIME: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum DecodeError {
    #[error("its version is {0}, not 1")]
    Version(u8),
    #[error("its method {0} is unknown")]
    Method(u8),
    #[error("its headers are malformed")]
    Headers,
    #[error("its path and headers do not fit the buffer size")]
    NoRoom,
    #[error("its body of {0} bytes is over the limit of {MAX_BODY}")]
    LongBody(u32),
    #[error("more than {MAX_OPEN} messages are unfinished")]
    TooManyOpen,
    #[error("a message was unfinished after {REASSEMBLY_TIME:?}")]
    Unfinished,
}

pub(crate) struct Decoder {
    pub(crate) size: BufferSize,
    /// Oldest first.
    open: Vec<Open>,
}

/// A message with parts to come. They are known by repeating its prefix.
struct Open {
    prefix: Vec<u8>,
    body: Vec<u8>,
    since: Instant,
}

/// Why a part cannot be read.
enum Stop {
    Short,
    Bad(DecodeError),
}

impl From<DecodeError> for Stop {
    fn from(error: DecodeError) -> Self {
        Self::Bad(error)
    }
}

impl Decoder {
    pub(crate) fn new(size: BufferSize) -> Self {
        Self { size, open: Vec::new() }
    }

    /// Takes a part off the front of `input`, if a whole one is there. Gives the message that it
    /// completes.
    pub(crate) fn decode(
        &mut self,
        now: Instant,
        input: &mut &[u8],
    ) -> Result<Option<Message>, DecodeError> {
        self.check_time(now)?;
        match self.take_part(now, input) {
            Ok(message) => Ok(message),
            Err(Stop::Short) => Ok(None),
            Err(Stop::Bad(error)) => Err(error),
        }
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.open.first().map(|open| open.since + REASSEMBLY_TIME)
    }

    pub(super) fn check_time(&self, now: Instant) -> Result<(), DecodeError> {
        let is_late = self.deadline().is_some_and(|deadline| deadline <= now);
        if is_late { Err(DecodeError::Unfinished) } else { Ok(()) }
    }

    fn take_part(&mut self, now: Instant, input: &mut &[u8]) -> Result<Option<Message>, Stop> {
        let mut rest = *input;
        let (message, total) = read_prefix(&mut rest, self.size)?;
        let prefix = &input[..input.len() - rest.len()];
        let Some(total) = total else {
            *input = rest;
            return Ok(Some(message));
        };
        let room = self.size.bytes().saturating_sub(prefix.len());
        if room == 0 && total > 0 {
            return Err(DecodeError::NoRoom.into());
        }

        let place = self.open.iter().position(|open| open.prefix == prefix);
        let missing = total - place.map_or(0, |place| self.open[place].body.len());
        let slice = take(&mut rest, missing.min(room))?;
        let mut body = None;
        match place {
            Some(place) if missing <= room => {
                body = Some([&self.open.remove(place).body, slice].concat())
            }
            Some(place) => self.open[place].body.extend(slice),
            None if missing <= room => body = Some(slice.to_vec()),
            None if self.open.len() == MAX_OPEN => return Err(DecodeError::TooManyOpen.into()),
            None => {
                self.open.push(Open { prefix: prefix.to_vec(), body: slice.to_vec(), since: now })
            }
        }
        *input = rest;
        Ok(body.is_some().then_some(Message { body, ..message }))
    }
}

/// Everything before the body's bytes: the message without them, and how many there are in all.
fn read_prefix(input: &mut &[u8], size: BufferSize) -> Result<(Message, Option<usize>), Stop> {
    let first = take(input, 1)?[0];
    if first >> 2 != VERSION {
        return Err(DecodeError::Version(first >> 2).into());
    }
    let second = take(input, 1)?[0];
    let method = Method::ALL.into_iter().find(|&method| method as u8 == second >> 2);
    let mut message = Message::new(method.ok_or(DecodeError::Method(second >> 2))?);
    if first & HIGH_FLAG != 0 {
        let id = take(input, 2)?;
        message.id = Some(Id(u16::from_be_bytes([id[0], id[1]])));
    }

    let mut room = size.text_room();
    if first & LOW_FLAG != 0 {
        message.path = Some(take_text(input, &mut room)?.to_vec());
    }
    if second & HIGH_FLAG != 0 {
        room = room.checked_sub(1).ok_or(DecodeError::NoRoom)?;
        let count = Some(take(input, 1)?[0]).filter(|&count| count > 0);
        for _ in 0..count.ok_or(DecodeError::Headers)? {
            let header = take_text(input, &mut room)?;
            let at =
                header.iter().position(|&byte| byte == SEPARATOR).ok_or(DecodeError::Headers)?;
            message.headers.push((header[..at].to_vec(), header[at + 1..].to_vec()));
        }
    }
    if second & LOW_FLAG == 0 {
        return Ok((message, None));
    }
    let length = take(input, message.method.length_width())?;
    let length = length.iter().fold(0, |high, &low| high << 8 | u32::from(low));
    let total = usize::try_from(length).ok().filter(|&total| total <= MAX_BODY);
    Ok((message, Some(total.ok_or(DecodeError::LongBody(length))?)))
}

fn take<'a>(input: &mut &'a [u8], count: usize) -> Result<&'a [u8], Stop> {
    input.split_off(..count).ok_or(Stop::Short)
}

/// A text without its end mark. Both count against `room`.
fn take_text<'a>(input: &mut &'a [u8], room: &mut usize) -> Result<&'a [u8], Stop> {
    match input.iter().take(*room).position(|&byte| byte == END_OF_TEXT) {
        Some(length) => {
            *room -= length + 1;
            Ok(&take(input, length + 1)?[..length])
        }
        None if input.len() < *room => Err(Stop::Short),
        None => Err(DecodeError::NoRoom.into()),
    }
}
