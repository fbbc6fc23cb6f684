//! The terminal ioctls that `serial2` doesn't offer, each as a safe function.

use std::ffi::c_int;
use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

/// Whether other programs are refused when they open the line.
pub fn is_exclusive(line: &File) -> io::Result<bool> {
    let mut exclusive = [0];
    // SAFETY: this request writes one integer.
    unsafe { ioctl(line, libc::TIOCGEXCL, &mut exclusive) }?;
    Ok(exclusive != [0])
}

pub fn set_exclusive(line: &File, exclusive: bool) -> io::Result<()> {
    let request = if exclusive { libc::TIOCEXCL } else { libc::TIOCNXCL };
    // SAFETY: both requests ignore their argument.
    unsafe { ioctl(line, request, &mut []) }
}

/// How many bytes wait in the driver's output buffer.
pub fn unsent_bytes(line: &File) -> io::Result<c_int> {
    let mut bytes = [0];
    // SAFETY: this request writes one integer.
    unsafe { ioctl(line, libc::TIOCOUTQ, &mut bytes) }?;
    Ok(bytes[0])
}

/// The sum of the driver's counts of framing errors and overruns. It wraps around.
pub fn error_count(line: &File) -> io::Result<c_int> {
    let mut counts = [0; 20];
    // SAFETY: this request writes a `struct serial_icounter_struct`, which is 20 integers.
    unsafe { ioctl(line, libc::TIOCGICOUNT, &mut counts) }?;
    let [_, _, _, _, _, _, frame, overrun, _, _, buffer_overrun, ..] = counts;
    Ok(frame.wrapping_add(overrun).wrapping_add(buffer_overrun))
}

pub fn set_low_latency(line: &File) -> io::Result<()> {
    const ASYNC_LOW_LATENCY: c_int = 1 << 13;
    const FLAGS_FIELD: usize = 4;
    let mut settings = [0; 32];
    // SAFETY: this request writes a `struct serial_struct`, which takes at most 18 integers.
    unsafe { ioctl(line, libc::TIOCGSERIAL, &mut settings) }?;
    settings[FLAGS_FIELD] |= ASYNC_LOW_LATENCY;
    // SAFETY: this request reads the same struct.
    unsafe { ioctl(line, libc::TIOCSSERIAL, &mut settings) }
}

/// # Safety
/// `argument` must be at least as large as what the kernel reads or writes for `request`.
unsafe fn ioctl(line: &File, request: libc::Ioctl, argument: &mut [c_int]) -> io::Result<()> {
    // SAFETY: the caller promises the size, and any bytes are valid integers.
    let result = unsafe { libc::ioctl(line.as_raw_fd(), request, argument.as_mut_ptr()) };
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}
