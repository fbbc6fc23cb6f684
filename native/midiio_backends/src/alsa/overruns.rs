//! Finds the holes that a device's input buffer leaves when it overflows, which no event tells.
//!
//! A hole lies behind a full buffer of bytes that are still to come. So a look at the kernel's count
//! after each quarter of a buffer finds it before it arrives, though not where it is.

use std::os::fd::BorrowedFd;
use std::time::{Duration, Instant};

use super::card::{Buffer, Meter};
use super::kernel::{Address, Client, Port};
use crate::port_info::Direction;

/// The kernel holds up to 256 bytes of a SysEx back, which a cable brings in less than this.
const LAST_PIECE: Duration = Duration::from_millis(100);
/// Two reads cover all that a pool held.
const POOL_READS: u8 = 2;

/// Where a hole may be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Hole {
    Nowhere,
    InBuffer,
    InPool { reads_left: u8 },
    InNextEvent { until: Instant },
}

pub struct Overruns {
    meter: Meter,
    lost: u64,
    bytes_until_look: usize,
    hole: Hole,
}

impl Overruns {
    /// `None` for a port with no such buffer. MIDI 2.0 devices pass it by.
    pub fn of(fd: BorrowedFd, source: Address) -> Option<Self> {
        let buffer =
            Buffer::of(&Client::get(fd, source.client).ok()?, &Port::get(fd, source).ok()?);
        let meter = Meter::new(
            buffer.filter(|buffer| matches!(buffer, Buffer::Bytes { .. }))?,
            Direction::Input,
        );
        Some(Self { meter, lost: 0, bytes_until_look: 0, hole: Hole::Nowhere })
    }

    /// What was lost before we listened is not ours.
    pub fn start_counting(&mut self) {
        self.lost = self.meter.read().map_or(0, |level| level.count);
    }

    /// Before an event of `bytes` is delivered. Returns whether more has been lost.
    pub fn advance(&mut self, bytes: usize) -> bool {
        self.bytes_until_look = self.bytes_until_look.saturating_sub(bytes);
        self.bytes_until_look == 0 && self.look()
    }

    /// Events were lost elsewhere, so the count of bytes means nothing.
    pub const fn look_again(&mut self) {
        self.bytes_until_look = 0;
    }

    /// Whether a hole may be in, or just before, this event. Not for real-time events.
    pub fn doubts(&mut self, now: Instant) -> bool {
        if let Hole::InNextEvent { until } = self.hole {
            self.hole = Hole::Nowhere;
            return now < until;
        }
        self.hole != Hole::Nowhere
    }

    /// After each read of the pool. Returns whether more has been lost.
    pub fn end_read(&mut self, now: Instant) -> bool {
        match self.hole {
            Hole::InBuffer => return self.look(),
            Hole::InPool { reads_left: 0 } => {
                self.hole = Hole::InNextEvent { until: now + LAST_PIECE }
            }
            Hole::InPool { reads_left } => self.hole = Hole::InPool { reads_left: reads_left - 1 },
            Hole::Nowhere | Hole::InNextEvent { .. } => {}
        }
        false
    }

    pub const fn needs_read(&self) -> bool {
        matches!(self.hole, Hole::InPool { .. })
    }

    fn look(&mut self) -> bool {
        let Some(level) = self.meter.read() else {
            self.bytes_until_look = 1 << 16;
            self.hole = Hole::Nowhere;
            return false;
        };
        self.bytes_until_look = level.size / 4;
        // The count begins again when the device is opened again.
        let more = std::mem::replace(&mut self.lost, level.count) != level.count && level.count > 0;
        if more || self.hole == Hole::InBuffer {
            self.hole = if level.available > 0 {
                Hole::InBuffer
            } else {
                Hole::InPool { reads_left: POOL_READS }
            };
        }
        more
    }
}
