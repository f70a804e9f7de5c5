//! What in the sandbox is in the way, and the drop-in that removes it.

use std::fmt;
use std::path::{Path, PathBuf};

const DROP_INS: &str = "/usr/share/marathontp/drop-ins";

#[derive(Debug, PartialEq)]
pub(crate) enum Obstacle {
    /// The host's temporary directory or the homes, by mount point.
    HiddenFiles(PathBuf),
    /// Anything else that is covered up, by mount point.
    Inaccessible(PathBuf),
    Device(Option<&'static Hardware>),
    ReadOnly,
    Permissions,
    HiddenProcesses,
    SystemBus,
}

/// Devices that one drop-in opens.
#[derive(Debug, PartialEq)]
pub(crate) struct Hardware {
    name: &'static str,
    drop_in: &'static str,
    /// The group that the drop-in joins.
    pub(super) group: &'static str,
    /// Parts of the paths of its files, under `/dev` and `/sys`.
    paths: &'static [&'static str],
    /// Programs that open it without being told a path.
    programs: &'static [&'static str],
}

static HARDWARE: [Hardware; 6] = [
    Hardware {
        name: "serial ports",
        drop_in: "serial",
        group: "dialout",
        paths: &["/dev/tty", "/dev/serial"],
        programs: &[],
    },
    Hardware {
        name: "GPIO",
        drop_in: "gpio",
        group: "gpio",
        paths: &["/dev/gpio", "/gpio/", "/pwm/", "/leds/"],
        programs: &["gpioget", "gpioset", "gpiomon", "gpioinfo", "pinctrl", "raspi-gpio"],
    },
    Hardware {
        name: "I2C buses",
        drop_in: "i2c",
        group: "i2c",
        paths: &["/dev/i2c"],
        programs: &["i2cget", "i2cset", "i2ctransfer", "i2cdump"],
    },
    Hardware {
        name: "the Raspberry Pi's firmware",
        drop_in: "raspberry-pi",
        group: "video",
        paths: &["/dev/vcio", "/dev/vchiq"],
        programs: &["vcgencmd"],
    },
    Hardware {
        name: "disks",
        drop_in: "smart-disk",
        group: "disk",
        paths: &["/dev/sd", "/dev/disk"],
        programs: &["smartctl"],
    },
    Hardware {
        name: "NVMe disks",
        drop_in: "smart-nvme",
        group: "disk",
        paths: &["/dev/nvme"],
        programs: &[],
    },
];

impl Hardware {
    pub(super) fn at(path: &Path) -> Option<&'static Self> {
        let path =
            path.to_str().filter(|_| path.starts_with("/dev") || path.starts_with("/sys"))?;
        HARDWARE.iter().find(|hardware| hardware.paths.iter().any(|part| path.contains(part)))
    }

    pub(super) fn used_by(program: &str) -> Option<&'static Self> {
        HARDWARE.iter().find(|hardware| hardware.programs.contains(&program))
    }
}

impl fmt::Display for Obstacle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("systemd's sandbox ")?;
        let drop_in = match self {
            Self::HiddenFiles(directory) => {
                write!(f, "hides the host's {}; add", directory.display())?;
                "files"
            }
            Self::Inaccessible(point) => {
                return write!(f, "hides {}, and no shipped drop-in opens it", point.display());
            }
            Self::Device(Some(hardware)) => {
                write!(f, "bars {}; add", hardware.name)?;
                hardware.drop_in
            }
            Self::Device(None) => {
                f.write_str("bars this device; allow it and join its group, after the model of")?;
                "serial"
            }
            Self::ReadOnly => {
                f.write_str("is read-only there; set ReadWritePaths=, as shown in")?;
                "files"
            }
            Self::Permissions => {
                f.write_str(
                    "has a user of its own; set SupplementaryGroups= or User=, as shown in",
                )?;
                "files"
            }
            Self::HiddenProcesses => {
                f.write_str("hides other users' processes; add")?;
                "processes"
            }
            Self::SystemBus => {
                f.write_str("has a temporary user, whom the system bus turns away; add")?;
                "systemctl"
            }
        };
        write!(f, " the drop-in {DROP_INS}/{drop_in}.conf")
    }
}
