//! What must hold for anything that a device sends as its catalog or as an answer about it.

use crate::list::catalog::{Catalog, decode};
use crate::wire::extension::{CatalogPage, LongRead, Mark, Query};
use crate::wire::{Command, Type};

const LIMIT: usize = 16 << 10;

/// A catalog that is taken keeps to its limit, and says the same once it is written again. The
/// values of a long read come back as they were.
pub fn catalog(data: &[u8]) {
    if let Ok((list, size)) = decode(data, LIMIT) {
        assert!(size <= LIMIT);
        let written = Catalog::new(&list, &[]);
        assert!(
            written.text.bytes().all(|byte| byte.is_ascii_graphic() && !b"{}:".contains(&byte))
        );
        assert_eq!(decode(written.text.as_bytes(), usize::MAX).map(|(again, _)| again), Ok(list));
    }
    if let Ok(answer) = LongRead::parse(data) {
        for (field, ty) in answer.fields().flat_map(|field| Type::ALL.map(|ty| (field, ty))) {
            let Ok(value) = LongRead::reading(field, ty) else { continue };
            let mut payload = Vec::new();
            LongRead::write(
                answer.revision,
                answer.first,
                [Some(value.clone())].into_iter(),
                &mut payload,
            );
            let again = LongRead::parse(&payload).expect("what is written parses").fields();
            assert_eq!(
                again.map(|field| LongRead::reading(field, ty)).collect::<Vec<_>>(),
                [Ok(value)]
            );
        }
    }
    if let Ok(page) = CatalogPage::parse(data) {
        assert!(data.ends_with(page.text));
    }
    if let Some(mark) = str::from_utf8(data).ok().and_then(Mark::parse) {
        assert!(mark.to_string().as_bytes().eq_ignore_ascii_case(data));
    }
    for query in [Command::CatalogPage, Command::LongRead]
        .into_iter()
        .flat_map(|command| Query::parse(command, data))
    {
        let mut payload = Vec::new();
        query.write(&mut payload);
        assert_eq!(Query::parse(query.command(), &payload), Ok(query));
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use crate::testing::seeded;

    proptest! {
        #![proptest_config(seeded(1000))]

        #[test]
        fn near_catalogs_and_answers_hold(
            text in r"identifier=a%3A;(index=[1-9]0[0-9](&name=[ab]&type=(By|St|Do))?(&(label\.[ab]|state\.[01]|min|unit|description)=(1|a|%0A|\+)){0,2};){0,3}",
            answer in r"0{32}:100(:(1|2\.5|True|'(a|\\[;_x\\]| ){0,3}|)){0,4}",
        ) {
            super::catalog(text.as_bytes());
            super::catalog(answer.as_bytes());
        }
    }
}
