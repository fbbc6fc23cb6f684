//! Loads libjack, and holds the state and the helpers that all of its clients share.
//!
//! The state is static because libjack has process-wide state of its own.

use std::ffi::{CStr, c_void};
use std::ptr::NonNull;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, ReentrantMutex};

use crate::PortChanges;
use crate::error::{Error, Result};

const LIBJACK: &CStr = c"libjack.so.0";

/// This lock is held while any client is opened or closed. It is reentrant, because opening one
/// client can close another.
pub static LIFECYCLE_LOCK: ReentrantMutex<()> = ReentrantMutex::new(());

/// The origin of the timestamps in the rings.
static EPOCH: LazyLock<Instant> = LazyLock::new(Instant::now);

/// Where changes of ports are reported. It is not stored in the clients, because a client can
/// outlive the backend that made it and then serve the next one.
static PORT_CHANGES: Mutex<Option<Arc<dyn PortChanges>>> = Mutex::new(None);

/// Fixes the epoch, and sends all later reports of changes to `changes`. It does not load libjack.
pub fn init(changes: Arc<dyn PortChanges>) {
    LazyLock::force(&EPOCH);
    *PORT_CHANGES.lock() = Some(changes);
}

pub fn notify_port_changes() {
    if let Some(changes) = &*PORT_CHANGES.lock() {
        changes.notify();
    }
}

pub fn with_lifecycle_lock<T>(work: impl FnOnce() -> T) -> T {
    let _guard = LIFECYCLE_LOCK.lock();
    work()
}

/// Loads libjack for the life of the process. This must succeed before the `jack` crate is used,
/// because that crate never tries again after a failure to load.
pub fn load() -> Result<()> {
    // SAFETY: the name is a C string. The handle is never closed.
    let handle = unsafe { libc::dlopen(LIBJACK.as_ptr(), libc::RTLD_LAZY) };
    if !handle.is_null() {
        return Ok(());
    }
    // SAFETY: after a failure, `dlerror` gives a C string that lasts until this thread's next call.
    let cause = unsafe { CStr::from_ptr(libc::dlerror()) }.to_string_lossy();
    Err(Error::BackendUnavailable(format!(
        "cannot load JACK: {cause}; install jackd2 or pipewire-jack"
    )))
}

/// Looks up a symbol in libjack and its dependencies. Returns `None` if libjack is not loaded.
pub fn symbol(name: &CStr) -> Option<NonNull<c_void>> {
    // SAFETY: the name is a C string, and `RTLD_NOLOAD` prevents any loading.
    let handle = unsafe { libc::dlopen(LIBJACK.as_ptr(), libc::RTLD_LAZY | libc::RTLD_NOLOAD) };
    if handle.is_null() {
        return None;
    }
    // SAFETY: the handle is open, and the name is a C string.
    NonNull::new(unsafe { libc::dlsym(handle, name.as_ptr()) })
}

/// Converts a time to nanoseconds since the epoch, which a ring can carry.
pub fn to_timestamp(instant: Instant) -> i64 {
    instant.saturating_duration_since(*EPOCH).as_nanos() as i64
}

pub fn from_timestamp(nanoseconds: i64) -> Instant {
    *EPOCH + Duration::from_nanos(nanoseconds.max(0).unsigned_abs())
}

pub fn no_server() -> Error {
    let text = "no JACK server answers; start jackd or PipeWire's JACK service, or set \
                JACK_DEFAULT_SERVER to its name";
    Error::BackendUnavailable(text.into())
}

pub fn server_stalled() -> Error {
    Error::OpenFailed("the JACK server does not run its periods".into())
}

pub fn open_failed(action: &str, error: &jack::Error) -> Error {
    Error::OpenFailed(format!("JACK could not {action}: {error}"))
}
