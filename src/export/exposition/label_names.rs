//! Keeps the labels of one series apart.

/// As Prometheus does with a scraped label that a target has too.
pub(super) const PREFIX: &str = "exported_";

/// How many times `name` gets the prefix, so as to be none of the names that are `taken`, each of
/// which comes with the number of prefixes that it got itself.
///
/// The names that differ only in prefixes form a row. Each moves up it past those that are taken,
/// so no two become one: if `site` must become `exported_site`, that one moves on in its turn.
pub(super) fn prefixes<'a>(
    name: &str,
    taken: impl Iterator<Item = (&'a str, usize)> + Clone,
) -> usize {
    let (stem, own) = split(name);
    let is_free = |&depth: &usize| {
        !taken.clone().any(|(other, added)| {
            let (other_stem, other_depth) = split(other);
            (other_stem, other_depth + added) == (stem, depth)
        })
    };
    (0..).filter(is_free).nth(own).map_or(0, |depth| depth - own)
}

/// The name without its prefixes, and their number.
fn split(name: &str) -> (&str, usize) {
    let stem = name.trim_start_matches(PREFIX);
    (stem, (name.len() - stem.len()) / PREFIX.len())
}
