//! Wraps each terminal ioctl that the `serial2` crate doesn't offer in a safe function.

use std::ffi::c_int;
use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

/// The size of the kernel's `struct serial_icounter_struct`, in integers.
const ICOUNTER_STRUCT_INTS: usize = 20;
/// Ample space for the kernel's `struct serial_struct`, which takes at most 18 integers.
const SERIAL_STRUCT_INTS: usize = 32;
/// The position of `flags` in `struct serial_struct`, in integers.
const SERIAL_FLAGS_INDEX: usize = 4;
const ASYNC_LOW_LATENCY: c_int = 1 << 13;

/// Whether the line is in exclusive mode, in which the kernel refuses to open it again.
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
    let mut counts = [0; ICOUNTER_STRUCT_INTS];
    // SAFETY: this request writes a `struct serial_icounter_struct`, which fits in `counts`.
    unsafe { ioctl(line, libc::TIOCGICOUNT, &mut counts) }?;
    let [_cts, _dsr, _rng, _dcd, _rx, _tx, frame, overrun, _parity, _brk, buffer_overrun, ..] =
        counts;
    Ok(frame.wrapping_add(overrun).wrapping_add(buffer_overrun))
}

/// Asks the driver to pass input on at once, without collecting it first.
pub fn set_low_latency(line: &File) -> io::Result<()> {
    let mut settings = [0; SERIAL_STRUCT_INTS];
    // SAFETY: this request writes a `struct serial_struct`, which fits in `settings`.
    unsafe { ioctl(line, libc::TIOCGSERIAL, &mut settings) }?;
    settings[SERIAL_FLAGS_INDEX] |= ASYNC_LOW_LATENCY;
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
