//! The interface through which an output's bytes reach a backend.
//!
//! The caller cuts its messages into [`Piece`]s, as the writer's [`Fragmentation`] requires. The
//! [`Writer`] takes as many as it can without blocking, and says in a [`WriteOutcome`] why it
//! stopped. Queueing and retrying are left to the caller.

use std::sync::Arc;
use std::time::Instant;

use crate::rate_limiter::{ByteRate, RateLimiter};

/// The most pieces that one call of [`Writer::write`] is given.
pub const MAX_PIECES: usize = 256;

/// The unit of writing: one short message, one packet, or a part of a SysEx.
#[derive(Clone, Copy, Debug)]
pub struct Piece<'a> {
    pub bytes: &'a [u8],
    /// When its message was sent or, if it was scheduled, when it was due.
    pub time: Instant,
}

/// How a SysEx must be cut into pieces for a writer. The sizes are in bytes.
#[derive(Clone, Copy, Debug)]
pub enum Fragmentation {
    /// Pieces of any size up to this.
    AtMost(usize),
    /// At most this size, and a multiple of three in all but the last piece. USB carries SysEx in
    /// threes, and some interfaces lose a byte of a piece that doesn't fill them.
    InTriples(usize),
    /// Pieces of exactly this size. Only the last one may be shorter.
    Exactly(usize),
    /// Pieces of up to this size, and as few as the pacing allows, because the network may lose any
    /// of them. A SysEx of up to this size is not cut at all.
    InDatagrams(usize),
    /// The whole SysEx in one piece. One that is larger than this size can't be sent.
    Whole(usize),
}

/// What happened to the first piece that was not taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StopReason {
    /// The writer has no free space for it yet. The caller may offer it again later.
    Full,
    /// Some of its bytes have left, and the others don't fit yet. Unless the caller abandons the
    /// message, it must offer the same piece again, with only real-time messages in between.
    Partial,
    /// It is lost, and must not be tried again.
    Failed,
    /// The device has gone.
    Gone,
}

/// The result of one write.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct WriteOutcome {
    /// How many pieces were taken, counted from the first.
    pub taken: usize,
    /// Why the next piece was not taken. With `None`, the caller may offer the rest again at once.
    pub stop: Option<StopReason>,
    /// Whether one of several receivers missed a piece that was taken. The writer has reported that
    /// loss, but the caller must not assume that a note-off has ended its note everywhere.
    pub missed_by_some: bool,
}

impl WriteOutcome {
    /// The outcome of a write that took nothing.
    pub const fn stopped(stop: StopReason) -> Self {
        Self { taken: 0, stop: Some(stop), missed_by_some: false }
    }
}

/// The sending end of an open port.
///
/// Its methods are called with the output's lock held, often on one of the VM's schedulers, so none
/// of them may block.
pub trait Writer: Send {
    /// Takes as many of the pieces as fit, in order. They are either all short
    /// messages or all parts of one SysEx.
    fn write(&mut self, pieces: &[Piece], now: Instant) -> WriteOutcome;

    /// Whether the last [`StopReason::Full`] was due to another output's SysEx, which is making
    /// progress. The caller then lets real-time messages go ahead, and doesn't time out.
    fn is_behind_other_sysex(&self) -> bool {
        false
    }

    /// How SysEx must be cut. The answer may change when the port's receivers change.
    fn fragmentation(&self) -> Fragmentation;

    /// Whether a receiver is a device rather than a program, or `None` if that is unknown. By
    /// default, SysEx is paced unless the answer is `Some(false)`.
    fn reaches_hardware(&mut self, now: Instant) -> Option<bool>;

    /// The rate of the physical connection, if it is known. It replaces the default SysEx rate.
    fn line_rate(&self) -> Option<ByteRate> {
        None
    }

    /// A rate limiter that the caller must apply, for a device whose free buffer space can't be
    /// read. It is asked for once, when the port opens.
    fn rate_limiter(&self) -> Option<Arc<RateLimiter>> {
        None
    }

    /// Whether all the pieces that were taken have also left the system's buffers.
    fn is_flushed(&mut self, _now: Instant) -> bool {
        self.unsent() == 0
    }

    /// How many pieces were taken and have not left yet.
    fn unsent(&self) -> usize {
        0
    }
}

/// Implements [`Writer::write`] for a writer that takes one piece at a time. It stops at the first
/// piece for which `write` returns an error.
#[inline]
pub(crate) fn write_each(
    pieces: &[Piece],
    mut write: impl FnMut(Piece) -> Result<(), StopReason>,
) -> WriteOutcome {
    let mut outcome = WriteOutcome::default();
    for &piece in pieces {
        if let Err(stop) = write(piece) {
            return WriteOutcome { stop: Some(stop), ..outcome };
        }
        outcome.taken += 1;
    }
    outcome
}
