//! Keeps a sender from overflowing its peer's socket buffer, since UDP has no flow control.
//!
//! Each datagram is assumed to occupy the peer for a time that grows with its size, and only
//! [`BURST`] of such time may be outstanding. A peer that acknowledges datagrams sooner gets more
//! sooner. One that never does, or that has died, still gets about 1,000 small datagrams or 370 KB
//! a second, so it never stops the sender or the other peers.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

const TIME_PER_DATAGRAM: Duration = Duration::from_millis(1);
const TIME_PER_BYTE: Duration = Duration::from_micros(2);
/// This is about 60 small datagrams or 17 full ones, far less than a default socket buffer holds.
const BURST: Duration = Duration::from_millis(64);

/// The datagrams that one peer may not have read yet.
#[derive(Default)]
pub(crate) struct SendWindow {
    /// The number and the assumed time of each recent datagram that has not been acknowledged. The
    /// oldest is forgotten when the others are enough to fill the window.
    outstanding: VecDeque<(u64, Duration)>,
    /// The sum of the times in `outstanding`.
    outstanding_time: Duration,
    /// When the peer is assumed to have read everything.
    idle_at: Option<Instant>,
}

impl SendWindow {
    pub fn is_open(&self, now: Instant) -> bool {
        self.idle_at.is_none_or(|idle_at| idle_at < now + BURST)
    }

    /// Records a datagram of `len` bytes. Its `number` must be no lower than the previous one's.
    pub fn sent(&mut self, number: u64, len: usize, now: Instant) {
        let time = TIME_PER_DATAGRAM + TIME_PER_BYTE * len as u32;
        self.idle_at = Some(self.idle_at.map_or(now, |idle_at| idle_at.max(now)) + time);
        self.outstanding.push_back((number, time));
        self.outstanding_time += time;
        while self.outstanding_time > 2 * BURST {
            self.forget_oldest();
        }
    }

    /// Records that the peer has read, or will never get, all datagrams up to this number.
    pub fn acknowledge(&mut self, number: u64, now: Instant) {
        while self.outstanding.front().is_some_and(|(oldest, _)| *oldest <= number) {
            self.forget_oldest();
        }
        self.idle_at = self.idle_at.min(Some(now + self.outstanding_time));
    }

    fn forget_oldest(&mut self) {
        if let Some((_, time)) = self.outstanding.pop_front() {
            self.outstanding_time -= time;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Sends datagrams of 500 bytes, which count 2 ms each, until the window closes.
    fn fill(window: &mut SendWindow, next: &mut u64, now: Instant) -> u64 {
        let first = *next;
        while window.is_open(now) {
            window.sent(*next, 500, now);
            *next += 1;
        }
        *next - first
    }

    #[test]
    fn it_opens_with_time_or_with_acknowledgements() {
        let (mut window, mut next, start) = (SendWindow::default(), 0, Instant::now());
        assert_eq!(fill(&mut window, &mut next, start), 32);
        window.acknowledge(7, start);
        assert_eq!(fill(&mut window, &mut next, start), 8);
        assert_eq!(fill(&mut window, &mut next, start + Duration::from_millis(10)), 5);
        for second in 1..100 {
            assert_eq!(fill(&mut window, &mut next, start + Duration::from_secs(second)), 32);
        }
        assert_eq!(window.outstanding.len(), 64);
    }
}
