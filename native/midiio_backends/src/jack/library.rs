//! What all clients in the process share, since libjack has state of its own.

use std::ffi::{CStr, c_void};
use std::ptr::NonNull;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use jack::{Client, PortFlags};
use parking_lot::{Mutex, ReentrantMutex};

use crate::Changes;
use crate::error::Error;

pub const LIBRARY: &CStr = c"libjack.so.0";

pub static OPENING_OR_CLOSING: ReentrantMutex<()> = ReentrantMutex::new(());
static EPOCH: LazyLock<Instant> = LazyLock::new(Instant::now);

/// A client can outlive the backend that made it, and serve the next.
static CHANGES: Mutex<Option<Arc<dyn Changes>>> = Mutex::new(None);

pub fn announce_to(changes: Arc<dyn Changes>) {
    LazyLock::force(&EPOCH);
    *CHANGES.lock() = Some(changes);
}

pub fn announce() {
    CHANGES.lock().iter().for_each(|changes| changes.notify());
}

/// Of the library that has been loaded, or of one that it needs.
pub fn symbol(name: &CStr) -> Option<NonNull<c_void>> {
    // SAFETY: the name is a C string, and nothing is loaded.
    let library = unsafe { libc::dlopen(LIBRARY.as_ptr(), libc::RTLD_LAZY | libc::RTLD_NOLOAD) };
    // SAFETY: the handle is open, and the name is a C string.
    NonNull::new(library).and_then(|_| NonNull::new(unsafe { libc::dlsym(library, name.as_ptr()) }))
}

pub fn midi_ports(jack: &Client, flags: PortFlags) -> Vec<String> {
    jack.ports(None, Some(jack::jack_sys::RAW_MIDI_TYPE), flags)
}

pub fn exclusively<T>(work: impl FnOnce() -> T) -> T {
    let _alone = OPENING_OR_CLOSING.lock();
    work()
}

/// A time as a number, which a ring can carry.
pub fn nanoseconds(instant: Instant) -> i64 {
    instant.saturating_duration_since(*EPOCH).as_nanos() as i64
}

pub fn instant(nanoseconds: i64) -> Instant {
    *EPOCH + Duration::from_nanos(nanoseconds.max(0).unsigned_abs())
}

pub fn absent() -> Error {
    let text = "no JACK server answers; start jackd or PipeWire's JACK service, or set JACK_DEFAULT_SERVER to its name";
    Error::BackendUnavailable(text.into())
}

pub fn failed(what: &str, error: &jack::Error) -> Error {
    Error::OpenFailed(format!("JACK could not {what}: {error}"))
}
