//! How an output's bytes reach a backend.

use std::time::Instant;

use midiio_core::wire::{Short, Wire};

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
    /// Only the last piece may be shorter.
    Exactly(usize),
    /// In one piece, of at most this size.
    Whole(usize),
}

/// What happened to the first piece that was not taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    /// There is no room yet.
    Full,
    /// It is lost, and must not be tried again.
    Failed,
    Gone,
}

/// Never blocks: it runs on the BEAM's schedulers.
pub trait Writer: Send {
    /// Takes pieces in order, and returns how many.
    fn write(
        &mut self,
        pieces: &mut dyn Iterator<Item = Piece>,
        now: Instant,
    ) -> (usize, Option<Stop>);

    /// A quick way for the usual send. `false` means that nothing was done, and `write` is needed.
    /// It is not for a writer with a `cable`, whose pace the output must keep.
    fn write_quickly(&mut self, _short: Short, _now: Instant) -> bool {
        false
    }

    /// As `write_quickly`, for the first of many messages. Returns how many.
    fn write_many_quickly(&mut self, _messages: &[Wire], _now: Instant) -> usize {
        0
    }

    fn cutting(&self) -> Cutting;

    /// `None` where the system doesn't tell.
    fn reaches_hardware(&mut self, now: Instant) -> Option<bool>;

    /// The pace of the line itself, where it is known.
    fn line_rate(&self) -> Option<Rate> {
        None
    }

    /// The model of a device whose room the writer doesn't mind itself.
    fn cable(&self) -> Option<&Cable> {
        None
    }

    /// Whether all that was taken has left the system too.
    fn is_flushed(&mut self, _now: Instant) -> bool {
        self.unsent() == 0
    }

    /// Whether some receiver missed a part of the last write.
    fn left_someone_out(&self) -> bool {
        false
    }

    /// Pieces that were taken and have not left yet.
    fn unsent(&self) -> usize {
        0
    }
}

/// For writers that take one piece at a time.
pub(crate) fn write_each<'a>(
    pieces: &mut dyn Iterator<Item = Piece<'a>>,
    mut write: impl FnMut(Piece) -> Result<(), Stop>,
) -> (usize, Option<Stop>) {
    let mut taken = 0;
    for piece in pieces {
        match write(piece) {
            Ok(()) => taken += 1,
            Err(stop) => return (taken, Some(stop)),
        }
    }
    (taken, None)
}
