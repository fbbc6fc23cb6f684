//! Runs a hook when the operating-system process exits.
//!
//! The exit is the last chance to send queued messages and to end sounding notes. `midiio_ports`
//! sets the hook that does so. All work during the exit shares one time limit, so that a device
//! that has stalled can't keep the process alive.

use std::sync::{Once, OnceLock};
use std::time::{Duration, Instant};

/// No wait lasts longer than this after the exit began.
const EXIT_TIME_LIMIT: Duration = Duration::from_millis(1850);

static HOOK: OnceLock<fn()> = OnceLock::new();
static BEGAN: OnceLock<Instant> = OnceLock::new();

/// Sets the function that runs at the exit. Only the first call has an effect.
pub fn on_exit(hook: fn()) {
    if HOOK.set(hook).is_ok() {
        register(run_hook);
    }
}

/// When the exit began, or `None` if the process is not exiting.
#[inline]
pub fn began() -> Option<Instant> {
    BEGAN.get().copied()
}

/// How much of the exit's time limit is left. Before the exit, that is all of it.
pub fn time_left() -> Duration {
    began().map_or(EXIT_TIME_LIMIT, |began| EXIT_TIME_LIMIT.saturating_sub(began.elapsed()))
}

/// Marks the start of the exit and runs the hook, unless that has been done already. A backend
/// whose own exit handler may run before ours calls this first, while its library still works.
pub(crate) extern "C" fn run_hook() {
    static RUN: Once = Once::new();
    RUN.call_once(|| {
        BEGAN.get_or_init(Instant::now);
        if let Some(hook) = HOOK.get() {
            // A panic must not unwind into the C runtime, and there is nobody to report it to.
            let _ = crate::panics::catch(hook);
        }
    });
}

/// Registers an exit handler with the C runtime. Handlers run in reverse order of registration.
#[cfg(unix)]
pub(crate) fn register(handler: extern "C" fn()) {
    unsafe extern "C" {
        fn atexit(handler: extern "C" fn()) -> std::ffi::c_int;
    }
    // SAFETY: the handler has the signature that `atexit` expects. It stays valid until the exit,
    // because the NIF pins this library in memory.
    unsafe { atexit(handler) };
}

/// Registers an exit handler with the shared C runtime, which the VM uses too. A DLL's own `atexit`
/// handlers run only after Windows has ended all other threads, and the hook needs those threads.
#[cfg(windows)]
pub(crate) fn register(handler: extern "C" fn()) {
    type Register = unsafe extern "C" fn(extern "C" fn()) -> std::ffi::c_int;
    #[link(name = "kernel32")]
    unsafe extern "system" {
        fn GetModuleHandleA(name: *const std::ffi::c_char) -> usize;
        fn GetProcAddress(module: usize, name: *const std::ffi::c_char) -> Option<Register>;
    }
    // SAFETY: both names are C strings, and `_crt_atexit` has the type `Register`. The handler
    // stays valid until the exit, because the NIF pins this library in memory.
    unsafe {
        let runtime = GetModuleHandleA(c"ucrtbase.dll".as_ptr());
        if let Some(register) = GetProcAddress(runtime, c"_crt_atexit".as_ptr()) {
            register(handler);
        }
    }
}
