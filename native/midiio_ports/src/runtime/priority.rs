//! Raises the priority of the fine timer's thread on Linux.
//!
//! The thread must wake on time even when every core is busy. macOS has its own version of this
//! module, in `time_constraint.rs`.

/// The lowest real-time priority. It is below JACK's and PipeWire's audio threads, and above all
/// ordinary threads.
const REAL_TIME_PRIORITY: u32 = 1;
/// The shortest time slice that an ordinary thread may ask for.
const SHORT_SLICE_NS: u64 = 100_000;
/// How long the kernel may delay a wake-up to merge it with others. Zero would mean the default.
const TIMER_SLACK_NS: libc::c_ulong = 1;

/// Asks for precise wake-ups for the calling thread. The system may refuse each request, and the
/// thread then runs like any other.
pub(crate) fn raise() {
    // SAFETY: this option takes one integer and touches no memory.
    unsafe { libc::prctl(libc::PR_SET_TIMERSLACK, TIMER_SLACK_NS) };
    // Real-time scheduling needs a privilege that users often lack. Since Linux 6.12, a short slice
    // makes an ordinary thread run first when it wakes.
    if !set_policy(libc::SCHED_FIFO, REAL_TIME_PRIORITY, 0) {
        set_policy(libc::SCHED_OTHER, 0, SHORT_SLICE_NS);
    }
}

/// Sets the calling thread's scheduling policy, and returns whether the kernel allowed it.
fn set_policy(policy: libc::c_int, priority: u32, slice_ns: u64) -> bool {
    let attributes = libc::sched_attr {
        size: size_of::<libc::sched_attr>() as u32,
        sched_policy: policy as u32,
        // Threads that this thread starts don't inherit its priority.
        sched_flags: libc::SCHED_FLAG_RESET_ON_FORK as u64,
        sched_nice: 0,
        sched_priority: priority,
        sched_runtime: slice_ns,
        sched_deadline: 0,
        sched_period: 0,
    };
    // SAFETY: the kernel only reads the struct, whose size it is told. Thread 0 is the caller.
    unsafe { libc::syscall(libc::SYS_sched_setattr, 0, &raw const attributes, 0) == 0 }
}
