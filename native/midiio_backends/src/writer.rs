//! How an output's bytes reach a backend.

use std::sync::Arc;
use std::time::Instant;

use crate::cable::{Cable, Rate};

/// The most pieces that one write brings.
pub const MAX_PIECES: usize = 256;

/// A short message, or a part of a SysEx.
#[derive(Clone, Copy, Debug)]
pub struct Piece<'a> {
    pub bytes: &'a [u8],
    /// When it was sent, or was due.
    pub time: Instant,
}

/// How a writer takes SysEx.
#[derive(Clone, Copy, Debug)]
pub enum Cutting {
    AtMost(usize),
    /// At most this size, and a multiple of three in all but the last piece. USB carries SysEx in
    /// threes, and some interfaces lose a byte of a piece that doesn't fill them.
    InTriples(usize),
    /// Only the last piece may be shorter.
    Exactly(usize),
    /// In one piece, of at most this size.
    Whole(usize),
}

/// What happened to the first piece that was not taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    /// There is no room for it yet.
    Full,
    /// Some of its bytes have left, and there is no room for the others yet. Unless the caller gives
    /// up its message, it must offer the same piece again, with only real-time messages between.
    Partial,
    /// It is lost, and must not be tried again.
    Failed,
    /// The device has gone.
    Gone,
}

/// The result of one write.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Written {
    /// How many pieces were taken, counted from the first.
    pub taken: usize,
    /// Why the next piece was not taken. With `None`, the caller may offer the rest again at once.
    pub stop: Option<Stop>,
    /// Whether one of several receivers missed a piece that was taken. The writer has reported that
    /// loss, but the caller must not assume that a note-off has ended its note everywhere.
    pub missed_by_some: bool,
}

impl Written {
    pub const fn stopped(stop: Stop) -> Self {
        Self { taken: 0, stop: Some(stop), missed_by_some: false }
    }
}

/// The sending end of an open port.
///
/// Its methods are called with the output's lock held, often on one of the VM's schedulers, so none
/// of them may block.
pub trait Writer: Send {
    /// Takes as many of the pieces as there is room for, in order. They are either all short
    /// messages or all parts of one SysEx.
    fn write(&mut self, pieces: &[Piece], now: Instant) -> Written;

    fn cutting(&self) -> Cutting;

    /// `None` where the system doesn't tell.
    fn reaches_hardware(&mut self, now: Instant) -> Option<bool>;

    /// The pace of the line itself, where it is known.
    fn line_rate(&self) -> Option<Rate> {
        None
    }

    /// A rate limiter that the caller must obey, for a device whose free buffer space can't be read.
    /// It is asked for once, when the port opens.
    fn cable(&self) -> Option<Arc<Cable>> {
        None
    }

    /// Whether all that was taken has left the system too.
    fn is_flushed(&mut self, _now: Instant) -> bool {
        self.unsent() == 0
    }

    /// Pieces that were taken and have not left yet.
    fn unsent(&self) -> usize {
        0
    }
}

/// For writers that take one piece at a time.
#[inline]
pub(crate) fn write_each(
    pieces: &[Piece],
    mut write: impl FnMut(Piece) -> Result<(), Stop>,
) -> Written {
    let mut written = Written::default();
    for &piece in pieces {
        if let Err(stop) = write(piece) {
            return Written { stop: Some(stop), ..written };
        }
        written.taken += 1;
    }
    written
}
