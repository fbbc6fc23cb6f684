//! Takes a line for this program alone, and sets it up. Each refusal names its cure.

use std::ffi::c_int;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use serial2::SerialPort;

use super::tty;
use crate::error::{Error, Result};

/// Holds the line until it is dropped.
pub struct Access(pub File);

impl Access {
    pub fn take(path: &Path, baud: u32) -> Result<Self> {
        let refused = |why: &str| Error::OpenFailed(format!("{}: {why}", path.display()));
        let taken = || refused("another program holds it; end that one, which `fuser -v` names");
        if has_lock_file(path) {
            return Err(taken());
        }
        let mut options = File::options();
        options.read(true).write(true).custom_flags(libc::O_NONBLOCK | libc::O_NOCTTY);
        let file = options.open(path).map_err(|error| match error.kind() {
            ErrorKind::ResourceBusy => taken(),
            ErrorKind::PermissionDenied => refused(
                "no permission; add this user to its group, often `dialout`, and log in again",
            ),
            _ => refused(&error.to_string()),
        })?;
        // The kernel lets root open a line that is exclusive.
        let exclusive = tty::is_exclusive(&file).map_err(|_| refused("it is not a serial line"))?;
        if exclusive || file.try_lock().is_err() {
            return Err(taken());
        }
        let access = Self(file);
        access.set_up(baud).map_err(|error| {
            refused(&format!(
                "the line can't run at {baud} baud ({error}); give the option baud a rate that it \
                 can make, which is 38400 with a Raspberry Pi's midi-uart overlay"
            ))
        })?;
        tty::set_exclusive(&access.0, true)
            .map_err(|error| refused(&format!("it can't be held exclusively ({error})")))?;
        // Without this, FTDI's adapters hold input for 16 ms. Other drivers refuse, and need nothing.
        let _ = tty::set_low_latency(&access.0);
        Ok(access)
    }

    fn set_up(&self, baud: u32) -> io::Result<()> {
        let port = SerialPort::from(OwnedFd::from(self.0.try_clone()?));
        let mut settings = port.get_configuration()?;
        settings.set_raw();
        settings.as_termios_mut().c_cflag |= libc::CLOCAL | libc::CREAD;
        settings.set_baud_rate(baud)?;
        port.set_configuration(&settings)?;
        // What came before is old, and was read under other settings.
        port.discard_input_buffer()
    }

    /// How many bytes the driver has lost or found damaged, where it counts them.
    pub fn faults(&self) -> Option<c_int> {
        tty::error_count(&self.0).ok()
    }

    /// Whether the driver's buffer is empty. A line that can't be asked has gone, and holds nothing.
    pub fn has_sent_all(&self) -> bool {
        !matches!(tty::unsent_bytes(&self.0), Ok(1..))
    }
}

impl Drop for Access {
    /// A pseudo-terminal would stay exclusive while its other end is open.
    fn drop(&mut self) {
        // This fails only for a line that has gone.
        let _ = tty::set_exclusive(&self.0, false);
    }
}

/// The old way to hold a line, which terminal programs still use: a file with a living pid.
fn has_lock_file(path: &Path) -> bool {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    let pid = fs::read_to_string(format!("/var/lock/LCK..{name}")).ok();
    let pid = pid.and_then(|text| text.split_whitespace().next()?.parse::<u32>().ok());
    pid.is_some_and(|pid| Path::new(&format!("/proc/{pid}")).exists())
}
