//! A request's payload, formatted once for any number of devices and attempts.

use std::sync::Arc;

use crate::wire::extension::{Query, Run};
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
    /// Whether it is a write whose first assignment names the run that may apply it.
    pub(super) is_bound: bool,
    payload: Arc<[u8]>,
}

impl Request {
    pub(crate) fn new(body: &Body<'_>) -> Result<Self, FormatError> {
        let mut payload = Vec::new();
        body.write_payload(&mut payload)?;
        if payload.len() + FRAME_OVERHEAD > MAX_DATAGRAM {
            return Err(FormatError::TooLong);
        }
        Ok(Self {
            command: body.shape().1,
            items: body.len(),
            is_bound: false,
            payload: payload.into(),
        })
    }

    /// Only for a device that has shown the mark.
    pub(crate) fn extension(query: Query) -> Self {
        let mut payload = Vec::new();
        query.write(&mut payload);
        Self { command: query.command(), items: 0, is_bound: false, payload: payload.into() }
    }

    pub(super) fn query(&self) -> Option<Query> {
        Query::parse(self.command, &self.payload).ok()
    }

    pub(crate) fn read<'a>(
        elements: impl IntoIterator<Item = impl Into<Element<'a>>>,
    ) -> Result<Self, FormatError> {
        Self::new(&Body::ReadRequest(Elements::new(elements.into_iter().map(Into::into))?))
    }

    /// A `run` takes one of the request's elements, and has no code in the answer that callers see.
    /// With neither a run nor a key, a write is sent only once.
    pub(crate) fn write_values<'a>(
        run: Option<Run>,
        values: &[(impl Copy + Into<Element<'a>>, Value<'_>)],
    ) -> Result<Self, FormatError> {
        values.iter().try_for_each(|(_, value)| value.check())?;
        let binding = run.map(|run| (Run::INDEX.into(), run.value().to_string()));
        let texts = values.iter().map(|(element, value)| ((*element).into(), value.to_string()));
        let texts: Vec<(Element<'_>, _)> = binding.into_iter().chain(texts).collect();
        let assignments =
            texts.iter().map(|&(element, ref text)| Assignment { element, text: text.as_bytes() });
        let request = Self::new(&Body::WriteRequest(Elements::new(assignments)?))?;
        Ok(Self { is_bound: run.is_some(), ..request })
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
