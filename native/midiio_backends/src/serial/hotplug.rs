//! Watches `/dev` with inotify, so that the ports are scanned when a serial device comes or goes.

use std::ffi::c_int;
use std::fs::File;
use std::io::{self, Read};
use std::os::fd::{FromRawFd, OwnedFd};
use std::sync::Arc;

use crate::poller::PollRegistration;
use crate::{HotplugMonitor, PortChanges};

impl HotplugMonitor for PollRegistration {}

/// While the result lives, `changes` is notified whenever any device is created or deleted, or has
/// its permissions set.
pub fn watch_devices(changes: Arc<dyn PortChanges>) -> io::Result<PollRegistration> {
    let inotify = Arc::new(open_inotify()?);
    PollRegistration::start(inotify.clone(), move || {
        changes.notify();
        // The events are discarded, because the scan finds out what has changed.
        inotify.as_ref().read(&mut [0; 4096]).is_ok()
    })
}

fn open_inotify() -> io::Result<File> {
    // SAFETY: the function takes only flags.
    let fd = check(unsafe { libc::inotify_init1(libc::IN_NONBLOCK | libc::IN_CLOEXEC) })?;
    // SAFETY: the descriptor is new, so nothing else owns it.
    let inotify = File::from(unsafe { OwnedFd::from_raw_fd(fd) });
    let events = libc::IN_CREATE | libc::IN_DELETE | libc::IN_ATTRIB;
    // SAFETY: the descriptor is open, and the path is a C string.
    check(unsafe { libc::inotify_add_watch(fd, c"/dev".as_ptr(), events) })?;
    Ok(inotify)
}

fn check(result: c_int) -> io::Result<c_int> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result) }
}
