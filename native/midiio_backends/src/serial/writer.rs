//! Writes no faster than the line carries, so that little ever waits in the system's buffer.

use std::io::{ErrorKind, Write};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::line::Line;
use crate::cable::Rate;
use crate::part::Part;
use crate::writer::write_each;
use crate::{Cutting, Piece, Stop, Writer, Written};

/// Enough to keep the line busy between two wake-ups.
const AHEAD: Duration = Duration::from_millis(8);
const PIECE: usize = 256;
/// After its SysEx, an output leaves this long for one that it kept waiting.
const COURTESY: Duration = Duration::from_millis(5);

/// What the outputs on one line share.
#[derive(Default)]
pub struct Turns {
    /// When all that was written will have been carried.
    clear_at: Option<Instant>,
    /// The output that is inside a message, which a status byte from another would cut off.
    holder: Option<u64>,
    someone_waits: bool,
    yielding: Option<(u64, Instant)>,
}

pub struct LineWriter {
    id: u64,
    line: Arc<Line>,
    /// The start of a piece of which the system took no more.
    begun: Vec<u8>,
    carried_at: Option<Instant>,
}

impl LineWriter {
    pub const fn new(id: u64, line: Arc<Line>) -> Self {
        Self { id, line, begun: Vec::new(), carried_at: None }
    }

    fn write_one(&mut self, piece: &[u8], now: Instant) -> Result<(), Stop> {
        let (mut turns, part) = (self.line.turns.lock(), Part::of(piece));
        let start = turns.clear_at.map_or(now, |at| at.max(now));
        let is_taken = turns.holder.is_some_and(|holder| holder != self.id);
        let yields = turns.yielding.is_some_and(|(id, until)| id == self.id && now < until);
        if self.line.is_gone() {
            return Err(Stop::Gone);
        }
        // A real-time byte always finds room beside a SysEx that fills the line.
        let room = if part == Part::RealTime { 2 * AHEAD } else { AHEAD };
        if start > now + room || (part != Part::RealTime && (is_taken || yields)) {
            turns.someone_waits |= is_taken;
            return Err(Stop::Full);
        }
        let rest = piece.strip_prefix(self.begun.as_slice()).unwrap_or(piece);
        let written = match (&self.line.access.0).write(rest) {
            Ok(written) => written,
            Err(error)
                if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) =>
            {
                0
            }
            Err(_) => {
                self.line.hang_up();
                return Err(Stop::Gone);
            }
        };
        let end = start + self.line.rate.time_for(written);
        (turns.clear_at, self.carried_at) = (Some(end), Some(end));
        if part != Part::RealTime && written > 0 {
            let whole = written == rest.len();
            self.begun = piece
                .iter()
                .copied()
                .take(piece.len() - rest.len() + written)
                .filter(|_| !whole)
                .collect();
            turns.holder = (!whole || part == Part::SysEx).then_some(self.id);
            if turns.holder.is_none() && std::mem::take(&mut turns.someone_waits) {
                turns.yielding = Some((self.id, end + COURTESY));
            }
        }
        if written == rest.len() { Ok(()) } else { Err(Stop::Full) }
    }
}

impl Writer for LineWriter {
    fn write(&mut self, pieces: &[Piece], now: Instant) -> Written {
        write_each(pieces, |piece| match self.write_one(piece.bytes, now) {
            Err(Stop::Full) if !self.begun.is_empty() && piece.bytes.starts_with(&self.begun) => {
                Err(Stop::Partial)
            }
            result => result,
        })
    }

    fn cutting(&self) -> Cutting {
        Cutting::AtMost(self.line.rate.bytes_in(AHEAD / 2).clamp(1, PIECE))
    }

    fn reaches_hardware(&mut self, _: Instant) -> Option<bool> {
        Some(true)
    }

    fn line_rate(&self) -> Option<Rate> {
        Some(self.line.rate)
    }

    fn is_flushed(&mut self, now: Instant) -> bool {
        self.carried_at.take_if(|at| *at <= now && self.line.access.has_sent_all());
        self.carried_at.is_none()
    }

    /// How many messages the driver still holds is not known, so they count as one.
    fn unsent(&self) -> usize {
        usize::from(self.carried_at.is_some() && !self.line.access.has_sent_all())
    }
}

impl Drop for LineWriter {
    fn drop(&mut self) {
        self.line.turns.lock().holder.take_if(|holder| *holder == self.id);
    }
}
