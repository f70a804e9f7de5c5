//! Where an entry's value comes from.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use nix::sys::termios::BaudRate;

use super::{PathPattern, Pick, Resource};

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Source {
    pub(crate) reader: Arc<SourceReader>,
    /// The statuses with which a command's output counts.
    pub(crate) exit_codes: Vec<u8>,
    pub(crate) pick: Pick,
    /// How long the last good value outlasts a failure.
    pub(crate) hold: Option<Duration>,
}

/// What is read, and when. Entries with equal readers share each reading.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct SourceReader {
    pub(crate) input: Input,
    pub(crate) mode: ReadMode,
}

impl SourceReader {
    pub(crate) fn is_stream(&self) -> bool {
        matches!(self.mode, ReadMode::Follow { .. })
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Input {
    One(Resource),
    /// Each match is read by itself, and has labels.
    Files(PathPattern),
    BuiltIn(BuiltIn),
}

impl Input {
    pub(crate) fn label_names(&self) -> Vec<String> {
        match self {
            Self::One(_) => Vec::new(),
            Self::Files(pattern) => pattern.label_names(),
            Self::BuiltIn(BuiltIn::Filesystems) => vec!["mountpoint".to_owned()],
            Self::BuiltIn(BuiltIn::Temperatures) => vec!["chip".to_owned(), "sensor".to_owned()],
        }
    }
}

impl fmt::Display for Input {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::One(resource) => resource.fmt(f),
            Self::Files(pattern) => pattern.path.display().fmt(f),
            Self::BuiltIn(built_in) => write!(f, "the built-in source `{}`", built_in.name()),
        }
    }
}

/// A source for figures that no one file holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) enum BuiltIn {
    #[default]
    Filesystems,
    Temperatures,
}

impl BuiltIn {
    pub(crate) const ALL: [Self; 2] = [Self::Filesystems, Self::Temperatures];

    pub(crate) const fn name(self) -> &'static str {
        match self {
            Self::Filesystems => "filesystems",
            Self::Temperatures => "temperatures",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum ReadMode {
    Poll {
        every: Duration,
        timeout: Duration,
    },
    /// Each line is a reading. `timeout` is the longest wait for one.
    Follow {
        baud: Option<Baud>,
        timeout: Option<Duration>,
    },
}

/// A speed that a serial port can be set to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Baud(usize);

impl Baud {
    pub(crate) const RATES: [(u32, BaudRate); 24] = {
        use BaudRate::*;
        [
            (110, B110),
            (150, B150),
            (200, B200),
            (300, B300),
            (600, B600),
            (1200, B1200),
            (1800, B1800),
            (2400, B2400),
            (4800, B4800),
            (9600, B9600),
            (19_200, B19200),
            (38_400, B38400),
            (57_600, B57600),
            (115_200, B115200),
            (230_400, B230400),
            (460_800, B460800),
            (500_000, B500000),
            (576_000, B576000),
            (921_600, B921600),
            (1_000_000, B1000000),
            (1_152_000, B1152000),
            (1_500_000, B1500000),
            (2_000_000, B2000000),
            (3_000_000, B3000000),
        ]
    };

    pub(crate) fn new(bits_per_second: i64) -> Option<Self> {
        Self::RATES.iter().position(|&(rate, _)| i64::from(rate) == bits_per_second).map(Self)
    }

    pub(crate) fn rate(self) -> BaudRate {
        Self::RATES[self.0].1
    }
}
