//! How many elements share a request. Many paths drop fragments, so no datagram should need them.

use crate::secure;
use crate::wire::{Direction, MAX_ELEMENTS, MAX_STRING, Type};

/// What is left of IPv6's least MTU, 1280, after the IP and UDP headers.
const UNFRAGMENTED: usize = 1232;
/// Markers, descriptor and CRC. Sealing adds more than XTEA's padding would.
const FRAME: usize = "{1.1:A:65535:1:}..".len();
/// With its code, its tag and their colons.
const LONGEST_NUMBER: usize = 32;

/// The most bytes that a value of type `ty` takes in an answer.
pub(crate) fn longest_reading(ty: Type) -> usize {
    if ty == Type::String { "0:St::".len() + MAX_STRING } else { LONGEST_NUMBER }
}

/// Cuts `items`, in order, into runs that fit a datagram each. One that fits none goes alone.
pub(crate) fn batches<T>(
    direction: Direction,
    mut items: &[T],
    size_of: impl Fn(&T) -> usize,
) -> impl Iterator<Item = &[T]> {
    std::iter::from_fn(move || {
        let mut total = FRAME + secure::overhead(direction);
        let fitting = items.iter().take(MAX_ELEMENTS).take_while(|item| {
            total += size_of(item);
            total <= UNFRAGMENTED
        });
        items.split_off(..fitting.count().max(1))
    })
}
