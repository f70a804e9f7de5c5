//! Writes to a device that has neither sinks nor a disk.

use super::{CheckedWrite, code_of};
use crate::agent::answer::{DropReason, Outcome, Request, Responder};
use crate::agent::state::Device;

/// As [`Responder::respond`], but a write is answered at once. Returns the values that the answer
/// calls written, for the caller to keep.
pub(crate) fn respond_in_memory(
    responder: &mut Responder,
    device: &impl Device,
    request: Request<'_>,
    out: &mut Vec<u8>,
) -> Result<Vec<CheckedWrite>, DropReason> {
    let Outcome::Write(answer, writes) = responder.respond(device, request, out)? else {
        return Ok(Vec::new());
    };
    let mut accepted = Vec::new();
    let codes = writes.iter().map(|raw| {
        code_of(&CheckedWrite::new(device.list(), raw).map(|write| accepted.push(write)))
    });
    responder.answer_write(request.now, answer, codes, out);
    Ok(accepted)
}
