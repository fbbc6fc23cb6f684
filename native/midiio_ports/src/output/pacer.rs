//! An output's own pace: the rate of its SysEx, and the pause after each.

use std::num::NonZeroU32;
use std::time::{Duration, Instant};

use midiio_backends::{Cutting, cable::Rate};

/// Pieces are about this long, so a real-time message never waits long behind one.
const PIECE_TIME: Duration = Duration::from_millis(4);
/// Writing this far ahead keeps the wire busy although timers run late.
const AHEAD: Duration = Duration::from_millis(3);
/// A wake-up that is this late, or less, is made up for.
const MADE_UP: Duration = Duration::from_millis(500);
/// The commonest SysEx are short, and not every program joins pieces. One of up to this many bytes
/// goes whole, unless the rate is below a cable's.
const SHORT_SYSEX: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SysexRate {
    Auto,
    Unlimited,
    BytesPerSecond(NonZeroU32),
}

impl SysexRate {
    pub(super) fn for_sysex(self, hardware: Option<bool>) -> Option<Rate> {
        match self {
            Self::Auto => (hardware != Some(false)).then_some(Rate::DIN),
            Self::Unlimited => None,
            Self::BytesPerSecond(rate) => Some(Rate::new(rate)),
        }
    }

    /// The rate of a device whose room can't be read: a cable's, unless the user knows better.
    pub(super) fn for_cable(self) -> Option<Rate> {
        self.for_sysex(Some(true)).map(|rate| rate.max(Rate::DIN))
    }
}

pub(super) fn piece_size(cutting: Cutting, rate: Option<Rate>, sysex_len: usize) -> usize {
    match (cutting, rate) {
        (Cutting::AtMost(most), Some(rate))
            if rate.time_for(sysex_len) > Rate::DIN.time_for(SHORT_SYSEX) =>
        {
            rate.bytes_in(PIECE_TIME).clamp(1, most.max(1))
        }
        (Cutting::AtMost(size) | Cutting::Exactly(size) | Cutting::Whole(size), _) => size.max(1),
    }
}

pub(super) struct Pacer {
    /// When the SysEx that has been written will have had its time.
    clear_at: Instant,
    gap: Duration,
    pause: Pause,
}

#[derive(Clone, Copy)]
enum Pause {
    None,
    /// It begins when the SysEx has left the system's buffers.
    Due,
    Until(Instant),
}

impl Pacer {
    pub const fn new(gap: Duration, now: Instant) -> Self {
        Self { clear_at: now, gap, pause: Pause::None }
    }

    pub fn backlog(&self, now: Instant) -> Duration {
        self.clear_at.saturating_duration_since(now)
    }

    /// The pause after each SysEx.
    pub const fn gap(&self) -> Duration {
        self.gap
    }

    /// Time before this is not made up for.
    pub fn rest_until(&mut self, time: Instant) {
        self.clear_at = self.clear_at.max(time);
    }

    /// How many bytes of SysEx may go now, or how long to wait. The piece that reaches the
    /// number may go whole.
    pub fn allowance(&mut self, rate: Rate, now: Instant) -> Result<usize, Duration> {
        self.rest_until(now.checked_sub(MADE_UP).unwrap_or(now));
        match (now + AHEAD).checked_duration_since(self.clear_at) {
            Some(room) => Ok(rate.bytes_in(room).max(1)),
            None => Err(self.clear_at - (now + AHEAD)),
        }
    }

    pub fn charge(&mut self, rate: Rate, bytes: usize) {
        self.clear_at += rate.time_for(bytes);
    }

    pub const fn end_sysex(&mut self) {
        if !self.gap.is_zero() {
            self.pause = Pause::Due;
        }
    }

    #[inline]
    pub const fn may_be_pausing(&self) -> bool {
        !matches!(self.pause, Pause::None)
    }

    /// Begins the pause that is due, unless `flushed` says that the SysEx has not left yet.
    /// Returns whether it is still to begin.
    pub fn awaits_flush(&mut self, flushed: impl FnOnce() -> bool, now: Instant) -> bool {
        if matches!(self.pause, Pause::Due) && flushed() {
            self.pause = Pause::Until(self.clear_at.max(now) + self.gap);
        }
        matches!(self.pause, Pause::Due)
    }

    pub fn pause_left(&mut self, now: Instant) -> Duration {
        match self.pause {
            Pause::None => Duration::ZERO,
            Pause::Due => self.gap,
            Pause::Until(end) if end > now => end - now,
            Pause::Until(_) => {
                self.pause = Pause::None;
                self.rest_until(now);
                Duration::ZERO
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Sends `len` bytes with wake-ups that are each `late`, and returns when each piece went.
    fn send(rate: u32, len: usize, late: Duration) -> Vec<(Duration, usize)> {
        let (start, rate) = (Instant::now(), Rate::new(rate.try_into().unwrap()));
        let (mut pacer, mut now, mut sent, mut log) =
            (Pacer::new(Duration::ZERO, start), start, 0, Vec::new());
        while sent < len {
            match pacer.allowance(rate, now) {
                Ok(_) => {
                    let bytes = piece_size(Cutting::AtMost(256), Some(rate), len).min(len - sent);
                    pacer.charge(rate, bytes);
                    sent += bytes;
                    log.push((now - start, sent));
                }
                Err(wait) => now += wait + late,
            }
        }
        log
    }

    #[test]
    fn no_byte_is_early_and_late_wake_ups_are_made_up() {
        for (rate, len) in [(66, 20), (66, 48), (3125, 30_000), (100_000, 1 << 20)] {
            for late in [0, 1, 16, 100].map(Duration::from_millis) {
                let time_for = |bytes| Duration::from_secs(bytes as u64) / rate;
                let log = send(rate, len, late);
                let early = AHEAD + PIECE_TIME.max(time_for(1)) + Duration::from_millis(1);
                assert!(
                    log.iter().all(|&(at, sent)| at + early >= time_for(sent)),
                    "{rate} {late:?}"
                );
                assert!(log.last().unwrap().0 <= time_for(len) + late, "{rate} {late:?}");
            }
        }
    }
}
