//! The kernel's times of arrival, which it takes from a queue.

use std::os::fd::BorrowedFd;
use std::time::{Duration, Instant};

use alsa::seq::{EventType, Seq};

use super::kernel;

/// A queue that runs without ticks. The kernel reads its time as that of the last tick plus the
/// monotonic time since, so it costs no interrupts, and has neither their jitter nor any drift.
#[derive(Clone, Copy)]
pub struct Stopwatch {
    pub queue: u8,
    zero: Instant,
}

impl Stopwatch {
    /// `None` if the machine's 32 queues are taken, or if this kernel's queue stands still so.
    pub fn start(seq: &Seq, fd: BorrowedFd) -> Option<Self> {
        let queue = seq.alloc_named_queue(c"midiio times").ok()?;
        let started = Self::calibrate(seq, fd, queue);
        if started.is_none() {
            let _ = seq.free_queue(queue);
        }
        started
    }

    fn calibrate(seq: &Seq, fd: BorrowedFd, queue: i32) -> Option<Self> {
        seq.control_queue(queue, EventType::Start, 0, None).ok()?;
        seq.drain_output().ok()?;
        kernel::renew_timer(fd, queue).ok()?;
        let look = || Some((seq.get_queue_status(queue).ok()?.get_real_time(), Instant::now()));
        let looks = [look()?, look()?, look()?];
        let [(first, _), _, (last, _)] = looks;
        // The quickest look is the truest.
        let zero = looks.iter().filter_map(|&(shown, at)| at.checked_sub(shown)).min()?;
        (last > first).then_some(Self { queue: queue.try_into().ok()?, zero })
    }

    pub fn instant(self, stamp: Duration) -> Option<Instant> {
        self.zero.checked_add(stamp)
    }
}
