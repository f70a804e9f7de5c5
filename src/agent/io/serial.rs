//! Sets a serial port up for reading lines.

use std::fs::File;
use std::io;

use nix::sys::termios::{
    self, ControlFlags, FlushArg, InputFlags, LocalFlags, SetArg, SpecialCharacterIndices,
};

use crate::list::Baud;

/// With `baud` the port is raw 8N1. Without, its speed and framing stay as `stty` left them.
pub(super) fn configure(port: &File, baud: Option<Baud>) -> io::Result<()> {
    let mut settings = termios::tcgetattr(port)?;
    if let Some(baud) = baud {
        termios::cfmakeraw(&mut settings);
        // Not `cfsetspeed`: the `libc` crate asks for a symbol version, which a static build lacks.
        settings.control_flags -= ControlFlags::CBAUD | ControlFlags::CIBAUD;
        settings.control_flags |= ControlFlags::from_bits_retain(baud.rate() as _);
        settings.control_flags -= ControlFlags::CSTOPB | ControlFlags::CRTSCTS;
        settings.input_flags -= InputFlags::IXOFF | InputFlags::IGNPAR;
    }
    settings.control_flags |= ControlFlags::CLOCAL | ControlFlags::CREAD;
    // A terminal would edit the lines, and send them back to the device.
    settings.local_flags -=
        LocalFlags::ICANON | LocalFlags::ECHO | LocalFlags::ISIG | LocalFlags::IEXTEN;
    settings.control_chars[SpecialCharacterIndices::VMIN as usize] = 1;
    settings.control_chars[SpecialCharacterIndices::VTIME as usize] = 0;
    termios::tcflush(port, FlushArg::TCIFLUSH)?;
    Ok(termios::tcsetattr(port, SetArg::TCSANOW, &settings)?)
}
