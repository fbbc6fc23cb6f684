//! Asks macOS to wake the calling thread on time. An ordinary thread's sleeps are merged with others.

use std::ffi::c_int;

const TIME_CONSTRAINT_POLICY: u32 = 2;
/// After each waking the thread needs this much work done, within this time.
const COMPUTATION_NS: u64 = 200_000;
const CONSTRAINT_NS: u64 = 500_000;

unsafe extern "C" {
    safe fn pthread_self() -> usize;
    fn pthread_mach_thread_np(thread: usize) -> u32;
    safe fn mach_timebase_info(fraction: &mut [u32; 2]) -> c_int;
    fn thread_policy_set(thread: u32, flavor: u32, policy: *const u32, count: u32) -> c_int;
}

/// If that is refused, the thread keeps the timing of any other.
pub(crate) fn raise() {
    let mut fraction = [1, 1];
    mach_timebase_info(&mut fraction);
    let [numerator, denominator] = fraction.map(u64::from);
    let ticks = |nanoseconds: u64| (nanoseconds * denominator / numerator.max(1)) as u32;
    // No period, and it may be preempted.
    let policy = [0, ticks(COMPUTATION_NS), ticks(CONSTRAINT_NS), 1];
    // SAFETY: the thread is the caller, and the kernel reads the four words that it is told of.
    unsafe {
        let thread = pthread_mach_thread_np(pthread_self());
        thread_policy_set(thread, TIME_CONSTRAINT_POLICY, policy.as_ptr(), 4);
    }
}
