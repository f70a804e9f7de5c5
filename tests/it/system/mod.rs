//! Tests that need root or Debian packages, and so are ignored by default. `.ci/run` runs them.

mod durability;
mod endurance;
mod linux_host;
mod neighbours;
mod networks;
mod page;
mod paths;
mod prometheus;
mod released_binary;
mod systemd;
mod tools;
mod wireshark;
