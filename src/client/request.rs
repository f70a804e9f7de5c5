//! A request's payload, formatted once for any number of devices and attempts.

use std::sync::Arc;

use crate::wire::extension::Query;
use crate::wire::{
    Assignment, Body, Command, Direction, Element, Elements, FormatError, Frame, Header,
    MAX_DATAGRAM, Value, XteaKey,
};

/// The most that markers, descriptor, padding and CRC add to a payload.
const FRAME_OVERHEAD: usize = 32;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Request {
    pub(super) command: Command,
    /// How many items the answer must have.
    pub(super) items: usize,
    payload: Arc<[u8]>,
}

impl Request {
    pub(crate) fn new(body: &Body<'_>) -> Result<Self, FormatError> {
        let mut payload = Vec::new();
        body.write_payload(&mut payload)?;
        if payload.len() + FRAME_OVERHEAD > MAX_DATAGRAM {
            return Err(FormatError::TooLong);
        }
        Ok(Self { command: body.shape().1, items: body.len(), payload: payload.into() })
    }

    /// Only for a device that has shown the mark.
    pub(crate) fn extension(query: Query) -> Self {
        let mut payload = Vec::new();
        query.write(&mut payload);
        Self { command: query.command(), items: 0, payload: payload.into() }
    }

    pub(super) fn query(&self) -> Option<Query> {
        Query::parse(self.command, &self.payload).ok()
    }

    pub(crate) fn read<'a>(
        elements: impl IntoIterator<Item = impl Into<Element<'a>>>,
    ) -> Result<Self, FormatError> {
        Self::new(&Body::ReadRequest(Elements::new(elements.into_iter().map(Into::into))?))
    }

    pub(crate) fn write_values<'a>(
        values: &[(impl Copy + Into<Element<'a>>, Value<'_>)],
    ) -> Result<Self, FormatError> {
        values.iter().try_for_each(|(_, value)| value.check())?;
        let texts: Vec<_> = values.iter().map(|(_, value)| value.to_string()).collect();
        let assignments = values.iter().zip(&texts);
        let assignments = assignments.map(|(&(element, _), text)| Assignment {
            element: element.into(),
            text: text.as_bytes(),
        });
        Self::new(&Body::WriteRequest(Elements::new(assignments)?))
    }

    pub(super) fn format(
        &self,
        header: Header,
        key: Option<&XteaKey>,
        out: &mut Vec<u8>,
    ) -> Result<(), FormatError> {
        Frame::write(header, (Direction::Request, self.command), key, out, |out| {
            out.extend_from_slice(&self.payload);
            Ok(())
        })
    }
}
