//! The process's exit, which is the last chance to let messages leave.

use std::sync::{Once, OnceLock};
use std::time::{Duration, Instant};

/// Nothing of ours waits beyond this, from the start of the exit.
const LIMIT: Duration = Duration::from_millis(1850);

static HOOK: OnceLock<fn()> = OnceLock::new();
static BEGAN: OnceLock<Instant> = OnceLock::new();

pub fn on_exit(hook: fn()) {
    if HOOK.set(hook).is_ok() {
        register(run_hook);
    }
}

#[inline]
pub fn began() -> Option<Instant> {
    BEGAN.get().copied()
}

pub fn time_left() -> Duration {
    began().map_or(LIMIT, |began| LIMIT.saturating_sub(began.elapsed()))
}

/// A backend whose library ends before our hook's turn calls this first.
pub(crate) extern "C" fn run_hook() {
    static RUN: Once = Once::new();
    RUN.call_once(|| {
        BEGAN.get_or_init(Instant::now);
        HOOK.get().inspect(|hook| drop(crate::panics::catch(hook)));
    });
}

/// The last to be registered runs first.
#[cfg(unix)]
pub(crate) fn register(handler: extern "C" fn()) {
    unsafe extern "C" {
        fn atexit(handler: extern "C" fn()) -> std::ffi::c_int;
    }
    // SAFETY: the function takes nothing, and this library is never unloaded.
    unsafe { atexit(handler) };
}

/// A library's own `atexit` runs after Windows has ended all other threads. The list of the C
/// runtime that the VM uses runs before.
#[cfg(windows)]
pub(crate) fn register(handler: extern "C" fn()) {
    type Register = unsafe extern "C" fn(extern "C" fn()) -> std::ffi::c_int;
    #[link(name = "kernel32")]
    unsafe extern "system" {
        fn GetModuleHandleA(name: *const std::ffi::c_char) -> usize;
        fn GetProcAddress(module: usize, name: *const std::ffi::c_char) -> Option<Register>;
    }
    // SAFETY: the names are C strings, the function has that type, and we are never unloaded.
    unsafe {
        let runtime = GetModuleHandleA(c"ucrtbase.dll".as_ptr());
        GetProcAddress(runtime, c"_crt_atexit".as_ptr()).map(|register| register(handler));
    }
}
