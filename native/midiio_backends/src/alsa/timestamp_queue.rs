//! Gets the arrival times of incoming events from the kernel.
//!
//! The kernel stamps an event only with the time of a sequencer queue. So each client of inputs
//! runs one queue, which schedules nothing and serves only as a clock.

use std::os::fd::BorrowedFd;
use std::time::{Duration, Instant};

use alsa::seq::{EventType, Seq};

use super::kernel;

/// A queue that is running, but whose timer never ticks.
///
/// The kernel computes a queue's time as the time of its last tick plus the monotonic time since
/// then. With no ticks, the queue costs no interrupts, and has neither their jitter nor any drift.
#[derive(Clone, Copy)]
pub struct TimestampQueue {
    pub id: u8,
    /// The instant at which the queue's time was zero.
    epoch: Instant,
}

impl TimestampQueue {
    /// Returns `None` if all 32 queues of the machine are in use, or if this kernel does not
    /// advance a queue without ticks.
    pub fn start(seq: &Seq, fd: BorrowedFd) -> Option<Self> {
        let id = seq.alloc_named_queue(c"midiio times").ok()?;
        let started = Self::start_and_calibrate(seq, fd, id);
        if started.is_none() {
            let _ = seq.free_queue(id);
        }
        started
    }

    fn start_and_calibrate(seq: &Seq, fd: BorrowedFd, id: i32) -> Option<Self> {
        seq.control_queue(id, EventType::Start, 0, None).ok()?;
        seq.drain_output().ok()?;
        kernel::replace_queue_timer(fd, id).ok()?;
        let sample = || Some((seq.get_queue_status(id).ok()?.get_real_time(), Instant::now()));
        let samples = [sample()?, sample()?, sample()?];
        let [(first, _), _, (last, _)] = samples;
        // Any delay between the two clock readings of a sample makes its estimate too late, so the
        // earliest estimate is the best.
        let epoch = samples.iter().filter_map(|&(time, at)| at.checked_sub(time)).min()?;
        (last > first).then_some(Self { id: id.try_into().ok()?, epoch })
    }

    /// Converts a timestamp from this queue.
    pub fn to_instant(self, timestamp: Duration) -> Option<Instant> {
        self.epoch.checked_add(timestamp)
    }
}
