//! How many elements share a request. Many paths drop fragments, so no datagram should need them.

use crate::secure;
use crate::wire::extension::Run;
use crate::wire::{Direction, Element, MAX_ELEMENTS, MAX_STRING, Type, Value};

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

/// Cuts `items`, in order, into batches that fit a datagram each. One that fits none goes alone.
pub(crate) fn batches<T>(
    direction: Direction,
    items: &[T],
    size_of: impl Fn(&T) -> usize,
) -> impl Iterator<Item = &[T]> {
    cut(items, MAX_ELEMENTS, secure::overhead(direction), size_of)
}

/// Assignments that count only in one request, such as a value and its guard.
pub(super) type Group<'a, const N: usize> = [(Element<'a>, Value<'a>); N];

/// As [`batches`], with room in each for the assignment of `run`.
pub(super) fn write_batches<'g, 'a, const N: usize>(
    run: Option<Run>,
    groups: &'g [Group<'a, N>],
) -> impl Iterator<Item = &'g [Group<'a, N>]> {
    let size_of = |(element, value): &(Element<'_>, Value<'_>)| format!("{element}:{value}:").len();
    let most = (MAX_ELEMENTS - usize::from(run.is_some())) / N;
    let binding = run.map_or(0, |run| size_of(&(Run::INDEX.into(), run.value())));
    let overhead = secure::overhead(Direction::Request) + binding;
    cut(groups, most, overhead, move |group| group.iter().map(size_of).sum())
}

fn cut<T>(
    mut items: &[T],
    most: usize,
    overhead: usize,
    size_of: impl Fn(&T) -> usize,
) -> impl Iterator<Item = &[T]> {
    std::iter::from_fn(move || {
        let mut total = FRAME + overhead;
        let fitting = items.iter().take(most).take_while(|item| {
            total += size_of(item);
            total <= UNFRAGMENTED
        });
        items.split_off(..fitting.count().max(1))
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::Index;

    #[test]
    fn a_run_takes_an_element_and_its_bytes_from_each_write() {
        fn lengths<const N: usize>(count: usize, text: usize) -> [Vec<usize>; 2] {
            let assignment = |_| (Index(100).into(), "x".repeat(text).into());
            let groups: Vec<Group<'_, N>> = vec![std::array::from_fn(assignment); count];
            [None, Some(Run(i64::MAX))]
                .map(|run| write_batches(run, &groups).map(<[_]>::len).collect())
        }
        assert_eq!(lengths::<1>(10, 1), [vec![10], vec![9, 1]]);
        assert_eq!(lengths::<2>(5, 1), [vec![5], vec![4, 1]]);
        assert_eq!(lengths::<1>(3, 385), [vec![3], vec![2, 1]]);
    }
}
