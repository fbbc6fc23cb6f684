//! Detects overruns of a device's input buffer, which the sequencer does not report.
//!
//! An overrun leaves a gap in the stream, and a SysEx with a gap must not be delivered. The kernel
//! drops bytes only when the buffer is full, so a whole buffer of good bytes always comes before
//! the gap. Checking the kernel's count of lost bytes after each quarter of a buffer therefore
//! finds a gap before it arrives. The exact position stays unknown, so all SysEx is suspect until
//! the gap must have passed.

use std::os::fd::BorrowedFd;
use std::time::{Duration, Instant};

use super::kernel::{SeqAddress, SeqClientInfo, SeqPortInfo};
use super::raw_midi::{BufferLevelReader, RawMidiBuffer};
use crate::port_info::Direction;

/// The kernel holds back up to 256 bytes of a SysEx until it has a full event. A cable delivers
/// that many in less than this time.
const PARTIAL_EVENT_TIMEOUT: Duration = Duration::from_millis(100);
/// This many reads return everything that a pool held when they began.
const READS_TO_DRAIN_POOL: u8 = 2;
/// The number of bytes between checks while the buffer's level cannot be read.
const UNAVAILABLE_CHECK_INTERVAL: usize = 1 << 16;

/// The earliest stage that a gap may still be in. A gap moves through the stages in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum GapLocation {
    /// No gap is expected.
    Nowhere,
    /// The device's buffer has not been seen empty since the overrun.
    InBuffer,
    /// The buffer has drained, but the events from it may still be in our pool.
    InPool { reads_left: u8 },
    /// The pool has drained, but the kernel may still be assembling one event.
    InNextEvent { until: Instant },
}

/// Watches the input buffer of one cable for one of our ports.
///
/// The reader calls [`advance`](Self::advance) for each message, and then
/// [`may_have_gap`](Self::may_have_gap) unless the message is real-time. It calls
/// [`end_read`](Self::end_read) after each read of the pool.
pub struct OverrunDetector {
    level_reader: BufferLevelReader,
    /// The kernel's count of lost bytes at the last check.
    lost_bytes: u64,
    bytes_until_check: usize,
    gap: GapLocation,
}

impl OverrunDetector {
    /// Returns `None` unless `source` is a cable. Input from a MIDI 2.0 device bypasses the buffer.
    pub fn for_source(fd: BorrowedFd, source: SeqAddress) -> Option<Self> {
        let client = SeqClientInfo::get(fd, source.client).ok()?;
        let port = SeqPortInfo::get(fd, source).ok()?;
        match RawMidiBuffer::of(&client, &port)? {
            buffer @ RawMidiBuffer::Bytes { .. } => Some(Self {
                level_reader: BufferLevelReader::new(buffer, Direction::Input),
                lost_bytes: 0,
                bytes_until_check: 0,
                gap: GapLocation::Nowhere,
            }),
            RawMidiBuffer::Packets { .. } => None,
        }
    }

    /// Call this before connecting, so that losses from before the connection are not reported.
    pub fn ignore_earlier_losses(&mut self) {
        self.lost_bytes = self.level_reader.read().map_or(0, |level| level.running_total);
    }

    /// Counts a message that is about to be delivered. Returns whether a new overrun was found.
    pub fn advance(&mut self, bytes: usize) -> bool {
        self.bytes_until_check = self.bytes_until_check.saturating_sub(bytes);
        self.bytes_until_check == 0 && self.check()
    }

    /// Forces a check at the next message. This is needed after our pool has overflowed, because
    /// the bytes of the lost events were never counted.
    pub const fn force_check(&mut self) {
        self.bytes_until_check = 0;
    }

    /// Whether a gap may be inside the current message, or just before it.
    pub fn may_have_gap(&mut self, now: Instant) -> bool {
        if let GapLocation::InNextEvent { until } = self.gap {
            self.gap = GapLocation::Nowhere;
            return now < until;
        }
        self.gap != GapLocation::Nowhere
    }

    /// Updates where a gap may be. Returns whether a new overrun was found.
    pub fn end_read(&mut self, now: Instant) -> bool {
        match self.gap {
            GapLocation::InBuffer => return self.check(),
            GapLocation::InPool { reads_left: 0 } => {
                self.gap = GapLocation::InNextEvent { until: now + PARTIAL_EVENT_TIMEOUT };
            }
            GapLocation::InPool { reads_left } => {
                self.gap = GapLocation::InPool { reads_left: reads_left - 1 };
            }
            GapLocation::Nowhere | GapLocation::InNextEvent { .. } => {}
        }
        false
    }

    /// Whether the pool must be read again, even if it seems empty, to move a gap out of it.
    pub const fn needs_read(&self) -> bool {
        matches!(self.gap, GapLocation::InPool { .. })
    }

    /// Reads the kernel's count of lost bytes, and returns whether it shows a new overrun.
    fn check(&mut self) -> bool {
        let Some(level) = self.level_reader.read() else {
            self.bytes_until_check = UNAVAILABLE_CHECK_INTERVAL;
            self.gap = GapLocation::Nowhere;
            return false;
        };
        self.bytes_until_check = level.size / 4;
        // The count restarts from zero when the device is reopened, so it can also go down.
        let is_new_overrun = level.running_total != self.lost_bytes && level.running_total > 0;
        self.lost_bytes = level.running_total;
        if is_new_overrun || self.gap == GapLocation::InBuffer {
            self.gap = if level.available > 0 {
                GapLocation::InBuffer
            } else {
                GapLocation::InPool { reads_left: READS_TO_DRAIN_POOL }
            };
        }
        is_new_overrun
    }
}
