//! Estimates the free space in a device's output buffer.
//!
//! Reading the buffer's level can block, so a sender never does it. It uses the latest sample, and
//! subtracts what has been written since that sample was taken.

use std::sync::mpsc::{self, Receiver, SyncSender};
use std::time::{Duration, Instant};

use super::credit;
use super::raw_midi::BufferLevel;

/// An older sample is no evidence that a device is still stalled.
const MAX_SAMPLE_AGE: Duration = Duration::from_millis(50);
/// How often an unavailable level is read again. It may only be missing because its device is being
/// replugged.
const UNAVAILABLE_RETRY: Duration = Duration::from_secs(1);

/// The latest sample of a buffer's level, and a count of the bytes written to the buffer.
///
/// The tracker does no I/O. When it needs a sample it sends a request on a channel, and the
/// device's sampler thread answers by calling [`record_sample`](Self::record_sample).
pub struct BufferLevelTracker {
    total_written: u64,
    status: LevelStatus,
    requests: SyncSender<()>,
}

#[derive(Clone, Copy)]
enum LevelStatus {
    /// The first sample has not arrived yet.
    Pending,
    /// The level could not be read at this time.
    Unavailable(Instant),
    Sampled(LevelSample),
}

#[derive(Clone, Copy)]
struct LevelSample {
    level: BufferLevel,
    /// The total that had been written just before the level was read.
    written_before_read: u64,
    taken_at: Instant,
    /// The time of the first sample that found bytes waiting, if none were transmitted since then.
    stalled_since: Option<Instant>,
    is_next_requested: bool,
}

impl BufferLevelTracker {
    /// Returns a tracker and its channel of requests, which already holds the first request.
    pub fn new() -> (Self, Receiver<()>) {
        let (requests, receiver) = mpsc::sync_channel(1);
        let tracker = Self { total_written: 0, status: LevelStatus::Pending, requests };
        tracker.request_sample();
        (tracker, receiver)
    }

    pub const fn total_written(&self) -> u64 {
        self.total_written
    }

    pub const fn is_unavailable(&self) -> bool {
        matches!(self.status, LevelStatus::Unavailable(_))
    }

    /// Returns how many bytes may be written, or `None` if the level is unavailable. It requests a
    /// new sample if the answer is less than `min`.
    #[inline(always)]
    pub fn free_space(&self, min: usize, now: Instant) -> Option<usize> {
        let (free_space, needs_sample) = match &self.status {
            LevelStatus::Pending => (Some(0), false),
            LevelStatus::Unavailable(at) => (None, now > *at + UNAVAILABLE_RETRY),
            LevelStatus::Sampled(sample) => {
                let free_space = sample.free_space(min, self.total_written);
                (Some(free_space), free_space < min)
            }
        };
        if needs_sample {
            self.request_sample();
        }
        free_space
    }

    #[inline(always)]
    pub fn add_written(&mut self, bytes: usize) {
        self.total_written += bytes as u64;
        // The next sample is requested early, so that it is read while the space that this sample
        // allows is still being used.
        if let LevelStatus::Sampled(sample) = &mut self.status
            && sample.free_space(1, self.total_written) < sample.level.size / 8
            && !sample.is_next_requested
        {
            sample.is_next_requested = true;
            self.request_sample();
        }
    }

    /// Returns whether the first `total` bytes have left the buffer, or `None` if there is no
    /// sample. If they have not left, it requests a new sample.
    pub fn has_transmitted(&self, total: u64) -> Option<bool> {
        let LevelStatus::Sampled(sample) = &self.status else { return None };
        let waiting = sample.level.size.saturating_sub(sample.level.available) as u64;
        let transmitted = sample.written_before_read.saturating_sub(waiting) >= total;
        if !transmitted {
            self.request_sample();
        }
        Some(transmitted)
    }

    /// Returns how long the device has had bytes waiting without transmitting any.
    pub fn stalled_for(&self, now: Instant) -> Duration {
        match self.status {
            LevelStatus::Sampled(LevelSample { taken_at, stalled_since: Some(since), .. })
                if now < taken_at + MAX_SAMPLE_AGE =>
            {
                taken_at - since
            }
            _ => Duration::ZERO,
        }
    }

    /// Stores a sample. `written_before_read` is the [`total_written`](Self::total_written) from
    /// just before the level was read. A `level` of `None` means that it is unavailable.
    pub fn record_sample(
        &mut self,
        level: Option<BufferLevel>,
        written_before_read: u64,
        at: Instant,
    ) {
        let Some(level) = level else {
            self.status = LevelStatus::Unavailable(at);
            return;
        };
        let stalled_since = match self.status {
            _ if level.available >= level.size => None,
            LevelStatus::Sampled(last) if last.level.running_total == level.running_total => {
                last.stalled_since.or(Some(at))
            }
            _ => Some(at),
        };
        self.status = LevelStatus::Sampled(LevelSample {
            level,
            written_before_read,
            taken_at: at,
            stalled_since,
            is_next_requested: false,
        });
    }

    #[cold]
    fn request_sample(&self) {
        // If the channel is full, the request that is already in it will do.
        let _ = self.requests.try_send(());
    }
}

impl LevelSample {
    fn free_space(&self, min: usize, total_written: u64) -> usize {
        let granted = credit::grant(self.level.size, self.level.available, min);
        granted.saturating_sub((total_written - self.written_before_read) as usize)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_next_sample_is_requested_once_and_before_the_free_space_runs_out() {
        let ((mut tracker, requests), now) = (BufferLevelTracker::new(), Instant::now());
        assert_eq!(requests.try_iter().count(), 1);
        for (available, expected) in [(4096, 508), (3072, 508), (2148, 96), (4096, 508)] {
            let level = BufferLevel { size: 4096, available, running_total: 0 };
            tracker.record_sample(Some(level), tracker.total_written(), now);
            let mut free_space_at_requests = Vec::new();
            while tracker.free_space(0, now) > Some(0) {
                tracker.add_written(4);
                if requests.try_recv().is_ok() {
                    free_space_at_requests.extend(tracker.free_space(0, now));
                }
            }
            assert_eq!(free_space_at_requests, [expected]);
        }
    }
}
