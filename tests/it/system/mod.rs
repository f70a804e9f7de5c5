//! Tests that need root or Debian packages, and so are ignored by default. `.ci/run` runs them.

mod endurance;
mod networks;
mod page;
mod prometheus;
mod systemd;
mod wireshark;
