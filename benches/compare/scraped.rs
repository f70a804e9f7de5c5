//! Checks the values that a master exports for simulated devices.
//!
//! They move, so most can only be checked against their range. A written value stays put, so a
//! sample of the devices is given exact ones.

use std::net::{Ipv4Addr, SocketAddr};

use crate::support::{Caller, Scrape, Site};
use crate::work::VALUES;

const FIRST_DEVICE: Ipv4Addr = Ipv4Addr::new(127, 1, 0, 1);
/// One device in so many is in the sample.
const SAMPLE_STEP: u32 = 1000;
/// How far a simulated value moves from the list's, as a share of it.
const SWING: f64 = 0.2;

/// Writes the list's values to the sample, with the device's number as the last of them.
pub fn pin_sample(devices: u32, port: u16) {
    for (device, address) in sample(devices, port) {
        let assignment = |at| format!(":{}:{}", 100 + at, pinned_value(device, at));
        let assignments: String = (0..VALUES.len()).map(assignment).collect();
        let answer = Caller::new("127.0.0.1", address).ask(&format!("{{1.0:R:1:2{assignments}}}"));
        assert_eq!(answer, format!("{{1.0:A:1:2{}}}", ":0".repeat(VALUES.len())));
    }
}

/// Writes only the last value, under the site's `fleet.key`. It must be `read-write`.
pub fn pin_last_with_keys(site: &Site, devices: u32, port: u16) {
    let (index, digits) = (100 + VALUES.len() - 1, devices.to_string().len());
    for (device, address) in sample(devices, port) {
        let key = format!("--key-file fleet.key --device sim-{device:0digits$}");
        site.run(&format!("marathontp write {address} {index}={device} {key}")).ok();
    }
}

fn sample(devices: u32, port: u16) -> impl Iterator<Item = (u32, SocketAddr)> {
    let address =
        move |device| (Ipv4Addr::from_bits(FIRST_DEVICE.to_bits() + device - 1), port).into();
    (1..=devices)
        .filter(|device| device % SAMPLE_STEP == 0)
        .map(move |device| (device, address(device)))
}

/// What a scrape must have.
#[derive(Clone, Copy)]
pub struct Expected {
    pub devices: u32,
    /// Of each of the ten values.
    pub copies: usize,
    /// The values from this place on are pinned in the sample.
    pub first_pinned: usize,
}

impl Expected {
    pub fn of(devices: u32) -> Self {
        Self { devices, copies: 1, first_pinned: 0 }
    }
}

pub fn check(scrape: &Scrape, devices: u32) {
    check_for(scrape, Expected::of(devices));
}

/// In one pass, since it shares a core with the devices.
pub fn check_for(scrape: &Scrape, Expected { devices, copies, first_pinned }: Expected) {
    let usual_values: [f64; VALUES.len()] = std::array::from_fn(listed_value);
    let mut seen = vec![0_u8; devices as usize * copies * VALUES.len()];
    for line in scrape.0.lines() {
        let Some(Sample { at, copy, device, value }) = parse(line) else { continue };
        let usual = usual_values[at];
        let is_right = match (device % SAMPLE_STEP, copy) {
            (0, 0) if at >= first_pinned => value == pinned_value(device, at),
            // An integer's fraction is cut off.
            _ => {
                (usual * (1.0 - SWING)).floor() <= value && value <= (usual * (1.0 + SWING)).ceil()
            }
        };
        assert!(is_right, "a wrong value: {line}");
        seen[(copy * VALUES.len() + at) * devices as usize + device as usize - 1] += 1;
    }
    assert_eq!(
        seen.iter().filter(|&&count| count != 1).count(),
        0,
        "values that lack, or stand twice"
    );
}

struct Sample {
    /// The place in `VALUES`.
    at: usize,
    copy: usize,
    device: u32,
    value: f64,
}

fn parse(line: &str) -> Option<Sample> {
    let (name, rest) = line.strip_prefix("marathontp_")?.split_once('{')?;
    let (name, copy) = name.split_once("__").unwrap_or((name, "0"));
    let at = VALUES.iter().position(|(listed, ..)| *listed == name)?;
    let (device, value) = rest.strip_prefix("device=\"sim-")?.split_once("\"} ")?;
    Some(Sample {
        at,
        copy: copy.parse().ok()?,
        device: device.parse().ok()?,
        value: value.parse().ok()?,
    })
}

fn listed_value(at: usize) -> f64 {
    VALUES[at].2.parse().unwrap()
}

fn pinned_value(device: u32, at: usize) -> f64 {
    if at == VALUES.len() - 1 { device.into() } else { listed_value(at) }
}
