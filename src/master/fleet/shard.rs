//! Which master a device belongs to.

use std::num::NonZeroU32;
use std::str::FromStr;

use jumpconsistenthash::jump_hash_from_u64;
use xxhash_rust::xxh3::xxh3_64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Shard {
    index: u32,
    count: NonZeroU32,
}

impl Shard {
    pub(crate) const WHOLE: Self = Self { index: 0, count: NonZeroU32::MIN };

    /// Masters of different releases must agree on this.
    pub(crate) fn holds(self, name: &str) -> bool {
        jump_hash_from_u64(xxh3_64(name.as_bytes()), self.count.get()) == self.index
    }
}

impl FromStr for Shard {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parse = |(index, count): (&str, &str)| {
            Some(Self { index: index.parse().ok()?, count: count.parse().ok()? })
        };
        let shard =
            text.split_once('/').and_then(parse).filter(|shard| shard.index < shard.count.get());
        shard.ok_or("write I/N with I from 0 to N-1, as in 0/2 and 1/2")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shard_of(name: &str, count: u32) -> u32 {
        let holds = |index: &u32| format!("{index}/{count}").parse::<Shard>().unwrap().holds(name);
        let holders: Vec<_> = (0..count).filter(holds).collect();
        assert_eq!(holders.len(), 1, "{name}");
        holders[0]
    }

    #[test]
    fn one_more_shard_takes_its_share_and_moves_nothing_else() {
        let names: Vec<_> = (0..5000).map(|number| format!("pump-{number}")).collect();
        let moved: Vec<_> =
            names.iter().filter(|name| shard_of(name, 4) != shard_of(name, 5)).collect();
        assert!((900..1100).contains(&moved.len()), "{}", moved.len());
        assert!(moved.iter().all(|name| shard_of(name, 5) == 4));
    }

    #[test]
    fn the_hash_never_changes() {
        assert_eq!(["pump-1", "pump-2", "pump-3"].map(|name| shard_of(name, 100)), [12, 45, 76]);
    }

    #[test]
    fn shards_count_from_zero() {
        assert!(["2/2", "0/0", "1", "-1/2"].iter().all(|text| text.parse::<Shard>().is_err()));
    }
}
