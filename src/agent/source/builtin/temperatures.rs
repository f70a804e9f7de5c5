//! `builtin = "temperatures"`: each hwmon sensor, under names that hold from boot to boot.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use crate::agent::io::Search;
use crate::agent::source::item::{ItemKind, SourceItem};
use crate::list::PathPattern;

pub(in crate::agent::source) const ROOT: &str = "/sys/class/hwmon";

pub(in crate::agent::source) fn search(root: &Path) -> Search {
    Search::new(PathPattern { path: root.join("*/temp*_input"), has_labels: false })
}

pub(in crate::agent::source) fn list(search: &Search) -> io::Result<Vec<SourceItem>> {
    let inputs = search.matches()?;
    let sensors: Vec<_> = inputs.into_iter().filter_map(|(_, input)| Sensor::at(input)).collect();
    let item = |sensor: &Sensor| {
        let is_twin =
            |other: &&Sensor| (&other.chip, &other.label) == (&sensor.chip, &sensor.label);
        let label = sensor.label.as_ref().filter(|_| sensors.iter().filter(is_twin).count() == 1);
        let labels = [("chip", &*sensor.chip), ("sensor", label.unwrap_or(&sensor.channel))];
        SourceItem {
            labels: labels.into_iter().collect(),
            path: sensor.input.clone(),
            kind: ItemKind::File,
        }
    };
    Ok(sensors.iter().map(item).collect())
}

struct Sensor {
    input: PathBuf,
    /// The driver's name, with the device's where there is one, since two disks share a driver.
    chip: String,
    /// Such as `temp1`.
    channel: String,
    label: Option<String>,
}

impl Sensor {
    fn at(input: PathBuf) -> Option<Self> {
        let directory = input.parent()?;
        let text_of = |name: &str| {
            Some(fs::read_to_string(directory.join(name)).ok()?.trim().to_owned())
                .filter(|text| !text.is_empty())
        };
        let mut chip = text_of("name")?;
        if let Some(device) =
            fs::read_link(directory.join("device")).ok().as_deref().and_then(Path::file_name)
        {
            chip = format!("{chip}/{}", device.display());
        }
        let channel = input.file_name()?.to_str()?.strip_suffix("_input")?.to_owned();
        Some(Self { label: text_of(&format!("{channel}_label")), input, chip, channel })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn chips_and_sensors_of_one_name_are_told_apart() {
        let root = tempfile::tempdir().unwrap();
        for (chip, name, device, labels) in [
            ("hwmon0", "nvme", Some("../../nvme1"), &["Composite"][..]),
            ("hwmon1", "nvme", Some("../../nvme0"), &["Composite", "Sensor", "Sensor"]),
            ("hwmon2", "cpu_thermal", None, &[""]),
        ] {
            let chip = root.path().join(chip);
            fs::create_dir(&chip).unwrap();
            fs::write(chip.join("name"), format!("{name}\n")).unwrap();
            device
                .inspect(|device| std::os::unix::fs::symlink(device, chip.join("device")).unwrap());
            for (number, label) in (1..).zip(labels) {
                fs::write(chip.join(format!("temp{number}_input")), "1").unwrap();
                fs::write(chip.join(format!("temp{number}_label")), label).unwrap();
            }
        }
        let found: Vec<_> = list(&search(root.path()))
            .unwrap()
            .iter()
            .map(|item| format!("{:#}", item.labels))
            .collect();
        assert_eq!(
            found,
            [
                "{chip=nvme/nvme1,sensor=Composite}",
                "{chip=nvme/nvme0,sensor=Composite}",
                "{chip=nvme/nvme0,sensor=temp2}",
                "{chip=nvme/nvme0,sensor=temp3}",
                "{chip=cpu_thermal,sensor=temp1}",
            ]
        );
    }
}
