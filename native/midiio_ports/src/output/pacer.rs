//! A model of the cable: when will it have carried all that was written?

use std::num::NonZeroU32;
use std::time::{Duration, Instant};

use crate::backend::Cutting;

/// Bytes a second on a DIN cable.
const DIN: u32 = 3125;
/// The kernel's buffer for a device holds 4 KiB, and overflows in silence.
const DEVICE_BUFFER: usize = 3072;
/// Pieces are about this long, so a real-time message never waits long behind one.
const PIECE_TIME: Duration = Duration::from_millis(4);
/// Writing this far ahead keeps the rate although timers run late.
const AHEAD: Duration = Duration::from_millis(3);
/// The commonest SysEx are short, and not every program joins pieces.
const NEVER_CUT: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SysexRate {
    Auto,
    Unlimited,
    BytesPerSecond(NonZeroU32),
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Rate(u32);

impl SysexRate {
    pub(super) fn for_sysex(self, hardware: Option<bool>) -> Option<Rate> {
        match self {
            Self::Auto => (hardware != Some(false)).then_some(Rate(DIN)),
            Self::Unlimited => None,
            Self::BytesPerSecond(rate) => Some(Rate(rate.get())),
        }
    }

    /// Short messages wait only where a burst would overflow a device's buffer.
    pub(super) fn for_shorts(self, hardware: Option<bool>) -> Option<Rate> {
        self.for_sysex(hardware)
            .filter(|_| hardware == Some(true))
            .map(|rate| Rate(rate.0.max(DIN)))
    }
}

impl Rate {
    pub fn time_for(self, bytes: usize) -> Duration {
        Duration::from_secs(bytes as u64) / self.0
    }

    fn bytes_in(self, time: Duration) -> usize {
        (time * self.0).as_secs() as usize
    }
}

pub(super) fn piece_size(cutting: Cutting, rate: Option<Rate>, rest: usize) -> usize {
    match (cutting, rate) {
        (Cutting::AtMost(most), Some(rate)) if rest > NEVER_CUT => {
            rate.bytes_in(PIECE_TIME).clamp(1, most.max(1))
        }
        (Cutting::AtMost(size) | Cutting::Exactly(size) | Cutting::Whole(size), _) => size.max(1),
    }
}

pub(super) struct Pacer {
    clear_at: Instant,
}

impl Pacer {
    pub const fn new(now: Instant) -> Self {
        Self { clear_at: now }
    }

    pub fn backlog(&self, now: Instant) -> Duration {
        self.clear_at.saturating_duration_since(now)
    }

    pub fn charge(&mut self, rate: Option<Rate>, bytes: usize, now: Instant) {
        if let Some(rate) = rate {
            self.clear_at = self.clear_at.max(now) + rate.time_for(bytes);
        }
    }

    /// How many bytes of SysEx may go now, or how long to wait. The piece that reaches the
    /// number may go whole.
    pub fn sysex_allowance(&self, rate: Rate, now: Instant) -> Result<usize, Duration> {
        self.allowance(rate, AHEAD, now)
    }

    pub fn shorts_allowance(&self, rate: Rate, now: Instant) -> Result<usize, Duration> {
        self.allowance(rate, rate.time_for(DEVICE_BUFFER), now)
    }

    fn allowance(&self, rate: Rate, ahead: Duration, now: Instant) -> Result<usize, Duration> {
        let backlog = self.backlog(now);
        ahead
            .checked_sub(backlog)
            .map(|room| rate.bytes_in(room).max(1))
            .ok_or_else(|| backlog - ahead)
    }
}
