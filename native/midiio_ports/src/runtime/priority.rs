//! Asks Linux to wake the calling thread on time, also when every core is busy.

/// Below JACK's and PipeWire's audio threads, above all ordinary ones.
const REAL_TIME_PRIORITY: u32 = 1;
/// The shortest time slice that an ordinary thread may ask for.
const SHORT_SLICE_NS: u64 = 100_000;

/// Each request may be refused; the thread then keeps the timing of any other.
pub(crate) fn raise() {
    // SAFETY: this option takes one integer and touches no memory.
    unsafe { libc::prctl(libc::PR_SET_TIMERSLACK, 1 as libc::c_ulong) };
    // Real-time scheduling needs a right that users often lack. Since Linux 6.12, a short slice
    // makes an ordinary thread run first when it wakes.
    if !set_policy(libc::SCHED_FIFO, REAL_TIME_PRIORITY, 0) {
        set_policy(libc::SCHED_OTHER, 0, SHORT_SLICE_NS);
    }
}

fn set_policy(policy: libc::c_int, priority: u32, slice_ns: u64) -> bool {
    let attributes = libc::sched_attr {
        size: size_of::<libc::sched_attr>() as u32,
        sched_policy: policy as u32,
        // A thread that this one starts is an ordinary one.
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
