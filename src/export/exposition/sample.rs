//! One device's lines in one family.

use std::hint::black_box;

use super::family::Content;
use crate::master::readings::{Health, Identity, Status};
use crate::master::{Device, write_label};
use crate::text::json::unix_seconds;
use crate::wire::Value;
use crate::wire::number::{write_float, write_integer};

pub(super) struct Samples<'a> {
    pub(super) name: &'a str,
    pub(super) device: &'a Device,
    pub(super) out: &'a mut Vec<u8>,
}

/// Brings into the cache what [`Samples::write`] will read.
pub(super) fn prefetch(content: Content, status: &Status) {
    let Status { health, values, identity, counts, .. } = status;
    black_box((*health == Health::Unknown, counts.polls));
    black_box(match content {
        Content::EntryErrors => values.iter().filter(|slot| slot.is_err()).count() > 0,
        Content::Info => identity.address.ends_with('0') | identity.serial.ends_with('0'),
        Content::Value(at) | Content::States(at) => values.get(at.0).is_some_and(Result::is_ok),
        _ => false,
    });
}

impl Samples<'_> {
    pub(super) fn write(&mut self, content: Content, status: &Status) {
        match content {
            _ if status.health == Health::Unknown => {}
            Content::Up => self.integer(&[], (status.health == Health::Up).into()),
            Content::EntryErrors => {
                for (entry, slot) in status.list.entries().iter().zip(&status.values) {
                    if let Err(error) = slot {
                        self.integer(&[("entry", entry.name()), ("reason", error.label())], 1);
                    }
                }
            }
            Content::Info => {
                let Identity { address, serial, identifier } = &*status.identity;
                self.integer(
                    &[("address", address), ("serial", serial), ("identifier", identifier)],
                    1,
                );
            }
            Content::LastSuccess => self.float(status.last_success.map(unix_seconds)),
            Content::RoundTrip => {
                self.float(status.round_trip.map(|time| time.as_micros() as f64 / 1e6))
            }
            Content::Polls => self.integer(&[], status.counts.polls),
            Content::Failures => self.integer(&[], status.counts.failures),
            Content::Retransmits => self.integer(&[], status.counts.retransmits),
            Content::Statistic(statistic) => {
                if let Some(count) = status.statistics[statistic as usize] {
                    self.integer(&[], count.into());
                }
            }
            Content::Value(position) => match status.values.get(position.0) {
                Some(Ok(Value::Boolean(flag))) => self.integer(&[], (*flag).into()),
                Some(Ok(Value::String(text))) => self.integer(&[("value", text)], 1),
                Some(Ok(number)) => self.line(&[], |out| number.write(out)),
                Some(Err(_)) | None => {}
            },
            Content::States(position) => {
                if let Some(Ok(value)) = status.values.get(position.0) {
                    for (number, name) in &status.list.at(position).states {
                        self.integer(&[("state", name)], (value.as_i64() == Some(*number)).into());
                    }
                }
            }
        }
    }

    fn integer(&mut self, labels: &[(&str, &str)], number: u64) {
        self.line(labels, |out| write_integer(number, out));
    }

    fn float(&mut self, number: Option<f64>) {
        if let Some(number) = number {
            self.line(&[], |out| write_float(number, out));
        }
    }

    fn line(&mut self, labels: &[(&str, &str)], write_value: impl FnOnce(&mut Vec<u8>)) {
        let out = &mut *self.out;
        out.extend_from_slice(self.name.as_bytes());
        out.push(b'{');
        write_label("device", &self.device.name, out);
        out.extend_from_slice(self.device.labels.rendered());
        for (name, value) in labels {
            out.push(b',');
            write_label(name, value, out);
        }
        out.extend_from_slice(b"} ");
        write_value(out);
        out.push(b'\n');
    }
}
