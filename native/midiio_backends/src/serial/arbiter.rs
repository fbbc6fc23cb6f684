//! Decides when each of the outputs on one line may write.
//!
//! The arbiter does no I/O and reads no clock. It enforces three rules.
//!
//! - Outputs write no faster than the line transmits, so little ever waits in the kernel's buffer.
//! - An output that has begun a message holds the line until the message ends, because a status
//!   byte from another output would cut it off. Real-time messages may still pass, as MIDI allows.
//! - An output that has kept another waiting yields briefly after its message.

use std::time::{Duration, Instant};

use crate::piece_kind::PieceKind;

/// An output may write while the bytes already written need at most this long to be transmitted.
/// That is enough to keep the line busy between two wake-ups of the output.
pub const MAX_BACKLOG: Duration = Duration::from_millis(8);
/// How long the line is left to a waiting output, after the message that blocked it is transmitted.
const YIELD_TIME: Duration = Duration::from_millis(5);

/// The state that the outputs on one line share. Each output is known by its connection's id.
///
/// A writer keeps the arbiter locked for the whole of one write. It asks [`Self::may_write`],
/// writes, and calls [`Self::add_backlog`]. If it wrote any bytes of a message that is not
/// real-time, it then calls [`Self::hold_line`] or [`Self::finish_message`].
#[derive(Default)]
pub struct SerialWriteArbiter {
    /// When the line will have transmitted everything that has been written.
    idle_at: Option<Instant>,
    /// The output that is in the middle of a message.
    holder: Option<u64>,
    /// Whether another output has been refused while the holder had the line.
    has_waiter: bool,
    /// The output that is yielding, and the time until which it yields.
    yielding: Option<(u64, Instant)>,
}

impl SerialWriteArbiter {
    /// Whether `output` may write a piece of this kind now.
    pub fn may_write(&mut self, output: u64, kind: PieceKind, now: Instant) -> bool {
        let start = self.next_start(now);
        let is_held_by_other = self.holder.is_some_and(|holder| holder != output);
        let is_yielding = self.yielding.is_some_and(|(id, until)| id == output && now < until);
        let is_allowed = if kind == PieceKind::RealTime {
            // The higher limit lets a real-time byte pass a SysEx that keeps the backlog full.
            start <= now + 2 * MAX_BACKLOG
        } else {
            start <= now + MAX_BACKLOG && !is_held_by_other && !is_yielding
        };
        if !is_allowed && is_held_by_other {
            self.has_waiter = true;
        }
        is_allowed
    }

    /// Records a write that takes `duration` to transmit, and returns when it will be transmitted.
    pub fn add_backlog(&mut self, duration: Duration, now: Instant) -> Instant {
        let end = self.next_start(now) + duration;
        self.idle_at = Some(end);
        end
    }

    /// Reserves the line for `output`, which has more of its message to write.
    pub const fn hold_line(&mut self, output: u64) {
        self.holder = Some(output);
    }

    /// Frees the line after a message of `output`, which will be transmitted by `transmitted_at`.
    pub fn finish_message(&mut self, output: u64, transmitted_at: Instant) {
        self.holder = None;
        if self.has_waiter {
            self.has_waiter = false;
            self.yielding = Some((output, transmitted_at + YIELD_TIME));
        }
    }

    /// Frees the line if `output` is closed in the middle of a message.
    pub fn remove_output(&mut self, output: u64) {
        if self.holder == Some(output) {
            self.holder = None;
        }
    }

    /// When the line would begin to transmit a byte that is written now.
    fn next_start(&self, now: Instant) -> Instant {
        self.idle_at.map_or(now, |idle_at| idle_at.max(now))
    }
}
