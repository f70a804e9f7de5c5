//! Runs the links' decoders over a stream that arrives in pieces.

use std::time::Instant;

use crate::input::UlepDialect;
use crate::link::iot::message::{BufferSize, DecodeError, Decoder, Message};
use crate::link::{ulep, utp};

/// The decoded frames, and either the number of bytes left over or the decoding error.
pub(crate) type Decoded<Frame, Error> = (Vec<Frame>, Result<usize, Error>);

pub(crate) fn ulep(
    pieces: &[&[u8]],
    sender: ulep::frame::Sender,
    dialect: UlepDialect,
) -> Decoded<ulep::frame::Frame, ()> {
    feed(pieces, |input| Ok(ulep::frame::Frame::decode(input, sender, dialect)))
}

pub(crate) fn iot(pieces: &[&[u8]], size: BufferSize) -> Decoded<Message, DecodeError> {
    let (mut decoder, now) = (Decoder::new(size), Instant::now());
    feed(pieces, |input| decoder.decode(now, input))
}

pub(crate) fn utp(pieces: &[&[u8]]) -> Decoded<utp::frame::Frame, utp::frame::DecodeError> {
    feed(pieces, utp::frame::Frame::decode)
}

fn feed<Frame, Error>(
    pieces: &[&[u8]],
    mut decode: impl FnMut(&mut &[u8]) -> Result<Option<Frame>, Error>,
) -> Decoded<Frame, Error> {
    let (mut frames, mut waiting) = (Vec::new(), Vec::new());
    for piece in pieces {
        waiting.extend_from_slice(piece);
        let mut rest = &waiting[..];
        loop {
            let before = rest.len();
            match decode(&mut rest) {
                Ok(_) if rest.len() == before => break,
                Ok(frame) => frames.extend(frame),
                Err(error) => return (frames, Err(error)),
            }
        }
        waiting = rest.to_vec();
    }
    (frames, Ok(waiting.len()))
}
