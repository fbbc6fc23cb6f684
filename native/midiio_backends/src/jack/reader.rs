//! Moves an input's events from its ring to its [`Sink`].
//!
//! A sink locks and allocates, so this work is done on the dispatcher thread and not in the process
//! callback.

use std::sync::Arc;
use std::time::{Duration, Instant};

use midiio_core::loss::Loss;
use midiio_core::status::{SYSEX_END, SYSEX_START};

use super::library;
use super::ring::JackRingConsumer;
use crate::piece_kind::PieceKind;
use crate::{Sink, WireFormat};

/// After this long without a piece, an unfinished SysEx is no longer expected to continue.
const SYSEX_TIMEOUT: Duration = Duration::from_secs(1);
/// The most events that one input delivers before the dispatcher goes on to its other work.
const MAX_EVENTS_PER_BATCH: usize = 4096;
/// JACK mixes all senders without saying who sent what, so every event has the same source.
const SOURCE: u64 = 0;

/// The consuming end of one input's ring.
pub struct JackInputReader {
    ring: JackRingConsumer,
    sink: Arc<dyn Sink>,
    /// How many SysEx messages have begun to arrive in pieces and have not ended.
    unfinished_sysex: usize,
    last_piece_at: Instant,
}

impl JackInputReader {
    pub fn new(ring: JackRingConsumer, sink: Arc<dyn Sink>) -> Self {
        Self { ring, sink, unfinished_sysex: 0, last_piece_at: Instant::now() }
    }

    /// Delivers one batch of events, and returns whether the ring may hold more.
    pub fn deliver(&mut self, has_several_senders: bool, scratch: &mut [u8]) -> bool {
        for _ in 0..MAX_EVENTS_PER_BATCH {
            let Some(header) = self.ring.peek() else { return false };
            let bytes = self.ring.pop(header, scratch);
            // An event that is too large for the scratch buffer is lost too.
            let lost = header.lost_before as usize + usize::from(bytes.is_none());
            if lost > 0 {
                self.sink.overrun(lost);
                self.unfinished_sysex = 0;
            }
            let at = library::from_timestamp(header.timestamp);
            if let Some(bytes) = bytes
                && self.should_deliver(bytes, at, has_several_senders)
            {
                self.sink.feed(SOURCE, at, bytes);
            }
        }
        true
    }

    /// Keeps count of unfinished SysEx, and returns whether the event should go to the sink.
    ///
    /// When two senders send SysEx in pieces at the same time, nothing shows which piece belongs to
    /// which message. Both messages are then dropped, so that they can't be joined wrongly.
    fn should_deliver(&mut self, bytes: &[u8], at: Instant, has_several_senders: bool) -> bool {
        // An empty event only carries a count of losses.
        let (Some(&first), Some(&last)) = (bytes.first(), bytes.last()) else { return false };
        if PieceKind::is_continuation(WireFormat::Bytes, bytes) {
            self.last_piece_at = at;
            if last == SYSEX_END {
                self.unfinished_sysex = self.unfinished_sysex.saturating_sub(1);
            }
            return true;
        }
        let is_first_piece = first == SYSEX_START && last != SYSEX_END;
        if !is_first_piece {
            return true;
        }
        // An earlier SysEx has been abandoned if it has timed out, or if its sender begins another.
        if at > self.last_piece_at + SYSEX_TIMEOUT || !has_several_senders {
            self.unfinished_sysex = 0;
        }
        self.last_piece_at = at;
        self.unfinished_sysex += 1;
        if self.unfinished_sysex > 1 {
            self.sink.interrupt();
            self.sink.report(Loss::SysexAborted);
            return false;
        }
        true
    }
}
