//! Opens a terminal device for this program alone, and configures it for MIDI.
//!
//! Programs claim a serial line in three ways: with a lock file, with `flock`, or with the
//! terminal's exclusive mode. This module respects all three, and uses the last two itself. Where
//! the user can remove the cause of an error, the error's text says how.

use std::ffi::c_int;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use serial2::SerialPort;

use super::tty;
use crate::error::{Error, Result};

/// A non-blocking terminal device in raw mode. Other programs are kept out until this is dropped.
pub struct ExclusiveTty(File);

impl ExclusiveTty {
    pub fn open(path: &Path, baud: u32) -> Result<Self> {
        let failed = |reason: &str| Error::OpenFailed(format!("{}: {reason}", path.display()));
        let in_use = || failed("another program holds it; end that one, which `fuser -v` names");
        if has_lock_file(path) {
            return Err(in_use());
        }
        let mut options = File::options();
        options.read(true).write(true).custom_flags(libc::O_NONBLOCK | libc::O_NOCTTY);
        let file = options.open(path).map_err(|error| match error.kind() {
            ErrorKind::ResourceBusy => in_use(),
            ErrorKind::PermissionDenied => failed(
                "no permission; add this user to its group, often `dialout`, and log in again",
            ),
            _ => failed(&error.to_string()),
        })?;
        // The kernel lets root open a device that is in exclusive mode, so the mode is checked too.
        let is_exclusive =
            tty::is_exclusive(&file).map_err(|_| failed("it is not a serial line"))?;
        if is_exclusive || file.try_lock().is_err() {
            return Err(in_use());
        }
        let opened = Self(file);
        opened.configure(baud).map_err(|error| {
            failed(&format!(
                "the line can't run at {baud} baud ({error}); give the option baud a rate that it \
                 can make, which is 38400 with a Raspberry Pi's midi-uart overlay"
            ))
        })?;
        tty::set_exclusive(opened.file(), true)
            .map_err(|error| failed(&format!("it can't be held exclusively ({error})")))?;
        // FTDI's adapters delay input by 16 ms without this. Drivers that refuse it don't need it.
        let _ = tty::set_low_latency(opened.file());
        Ok(opened)
    }

    pub const fn file(&self) -> &File {
        &self.0
    }

    /// How many bytes the driver has lost or found damaged, or `None` if it doesn't count them.
    pub fn error_count(&self) -> Option<c_int> {
        tty::error_count(self.file()).ok()
    }

    /// Whether the driver has transmitted everything. If the query fails, the device has gone, and
    /// so it holds nothing.
    pub fn is_output_empty(&self) -> bool {
        !matches!(tty::unsent_bytes(self.file()), Ok(1..))
    }

    fn configure(&self, baud: u32) -> io::Result<()> {
        let port = SerialPort::from(OwnedFd::from(self.file().try_clone()?));
        let mut settings = port.get_configuration()?;
        settings.set_raw();
        // These flags ignore the modem's control lines, and enable the receiver.
        settings.as_termios_mut().c_cflag |= libc::CLOCAL | libc::CREAD;
        settings.set_baud_rate(baud)?;
        port.set_configuration(&settings)?;
        // Any input that is already there is stale, and was received under other settings.
        port.discard_input_buffer()
    }
}

impl Drop for ExclusiveTty {
    /// A pseudo-terminal would otherwise stay in exclusive mode while its other end is open.
    fn drop(&mut self) {
        // This fails only if the device has gone.
        let _ = tty::set_exclusive(self.file(), false);
    }
}

/// Whether the device has a UUCP lock file that names a running process. Terminal programs still
/// claim a line in this way.
fn has_lock_file(path: &Path) -> bool {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    let Ok(text) = fs::read_to_string(format!("/var/lock/LCK..{name}")) else { return false };
    match text.split_whitespace().next().map(str::parse::<u32>) {
        Some(Ok(pid)) => Path::new(&format!("/proc/{pid}")).exists(),
        _ => false,
    }
}
