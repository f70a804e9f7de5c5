//! Checks the values that a master exports for simulated devices.
//!
//! They move, so most can only be checked against their range. A written value stays put, so a
//! sample of the devices is given exact ones.

use std::net::Ipv4Addr;

use crate::support::{Caller, Scrape};
use crate::work::VALUES;

const FIRST_DEVICE: Ipv4Addr = Ipv4Addr::new(127, 1, 0, 1);
/// One device in so many is in the sample.
const SAMPLE_STEP: u32 = 1000;
/// How far a simulated value moves from the list's, as a share of it.
const SWING: f64 = 0.2;

/// Writes the list's values to the sample, with the device's number as the last of them.
pub fn pin_sample(devices: u32, port: u16) {
    for device in (1..=devices).filter(|device| device % SAMPLE_STEP == 0) {
        let address = Ipv4Addr::from_bits(FIRST_DEVICE.to_bits() + device - 1);
        let assignment = |at| format!(":{}:{}", 100 + at, pinned_value(device, at));
        let assignments: String = (0..VALUES.len()).map(assignment).collect();
        let answer = Caller::new("127.0.0.1", (address, port).into())
            .ask(&format!("{{1.0:R:1:2{assignments}}}"));
        assert_eq!(answer, format!("{{1.0:A:1:2{}}}", ":0".repeat(VALUES.len())));
    }
}

/// In one pass, since it shares a core with the devices.
pub fn check(scrape: &Scrape, devices: u32) {
    let usual_values: [f64; VALUES.len()] = std::array::from_fn(listed_value);
    let mut seen = vec![[0; VALUES.len()]; devices as usize];
    for line in scrape.0.lines() {
        let Some((at, device, value)) = parse(line) else { continue };
        let usual = usual_values[at];
        let is_right = match device % SAMPLE_STEP {
            0 => value == pinned_value(device, at),
            // An integer's fraction is cut off.
            _ => {
                (usual * (1.0 - SWING)).floor() <= value && value <= (usual * (1.0 + SWING)).ceil()
            }
        };
        assert!(is_right, "a wrong value: {line}");
        seen[device as usize - 1][at] += 1;
    }
    let incomplete = seen.iter().filter(|counts| **counts != [1; VALUES.len()]).count();
    assert_eq!(incomplete, 0, "devices that lack a value, or have one twice");
}

/// The place in `VALUES`, the device's number and the value, if `line` has one of the ten.
fn parse(line: &str) -> Option<(usize, u32, f64)> {
    let (name, rest) = line.strip_prefix("marathontp_")?.split_once('{')?;
    let at = VALUES.iter().position(|(listed, ..)| *listed == name)?;
    let (device, value) = rest.strip_prefix("device=\"sim-")?.split_once("\"} ")?;
    Some((at, device.parse().ok()?, value.parse().ok()?))
}

fn listed_value(at: usize) -> f64 {
    VALUES[at].2.parse().unwrap()
}

fn pinned_value(device: u32, at: usize) -> f64 {
    if at == VALUES.len() - 1 { device.into() } else { listed_value(at) }
}
