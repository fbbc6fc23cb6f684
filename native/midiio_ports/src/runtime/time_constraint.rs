//! Gives the fine timer's thread a real-time policy on macOS.
//!
//! macOS delays an ordinary thread's wake-ups to merge them with others. This file takes the place
//! of `priority.rs` there.

use std::ffi::c_int;

/// `THREAD_TIME_CONSTRAINT_POLICY` in `<mach/thread_policy.h>`.
const TIME_CONSTRAINT_POLICY: u32 = 2;
/// The size of `thread_time_constraint_policy`, in 32-bit words.
const POLICY_WORDS: u32 = 4;
/// How much processor time the thread needs after each wake-up.
const COMPUTATION_NS: u64 = 200_000;
/// How soon after the wake-up it must have had that time.
const CONSTRAINT_NS: u64 = 500_000;

unsafe extern "C" {
    safe fn pthread_self() -> usize;
    fn pthread_mach_thread_np(thread: usize) -> u32;
    safe fn mach_timebase_info(fraction: &mut [u32; 2]) -> c_int;
    fn thread_policy_set(thread: u32, flavor: u32, policy: *const u32, count: u32) -> c_int;
}

/// Asks for precise wake-ups for the calling thread. If the system refuses, the thread runs like
/// any other.
pub(crate) fn raise() {
    let mut fraction = [1, 1];
    mach_timebase_info(&mut fraction);
    let [numerator, denominator] = fraction.map(u64::from);
    let ticks = |nanoseconds: u64| (nanoseconds * denominator / numerator.max(1)) as u32;
    // The fields are the period (none), the computation, the constraint, and "preemptible".
    let policy = [0, ticks(COMPUTATION_NS), ticks(CONSTRAINT_NS), 1];
    // SAFETY: the thread is the caller, and the kernel reads only the four words of `policy`.
    unsafe {
        let thread = pthread_mach_thread_np(pthread_self());
        thread_policy_set(thread, TIME_CONSTRAINT_POLICY, policy.as_ptr(), POLICY_WORDS);
    }
}
