//! A pseudo-terminal that stands for a serial device.

use std::io::Write;
use std::path::{Path, PathBuf};

use nix::fcntl::OFlag;
use nix::pty::{PtyMaster, grantpt, posix_openpt, ptsname_r, unlockpt};
use nix::sys::termios::{BaudRate, ControlFlags, LocalFlags, tcgetattr};

/// Dropping it unplugs the device.
pub struct SerialPort {
    device: PtyMaster,
    link: PathBuf,
}

impl SerialPort {
    /// The port appears at `link`.
    pub fn plug_in(link: &Path) -> Self {
        let device = posix_openpt(OFlag::O_RDWR | OFlag::O_NOCTTY | OFlag::O_CLOEXEC).unwrap();
        grantpt(&device).and_then(|()| unlockpt(&device)).unwrap();
        std::os::unix::fs::symlink(ptsname_r(&device).unwrap(), link).unwrap();
        Self { device, link: link.to_owned() }
    }

    pub fn send(&mut self, text: &str) {
        self.device.write_all(text.as_bytes()).unwrap();
    }

    pub fn is_raw_at_9600(&self) -> bool {
        let settings = tcgetattr(&self.device).unwrap();
        (settings.control_flags & ControlFlags::CBAUD).bits() == BaudRate::B9600 as u32
            && !settings.local_flags.contains(LocalFlags::ECHO)
    }
}

impl Drop for SerialPort {
    fn drop(&mut self) {
        let _ = std::fs::remove_file(&self.link);
    }
}
