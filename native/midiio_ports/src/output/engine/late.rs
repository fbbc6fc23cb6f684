//! Which scheduled messages count as late, and what a track does with them.
//!
//! After a stall, the notes and clock ticks that were missed would all leave in one burst. A track
//! may leave them out. Any other message changes the receiver's state for good, so it is always
//! sent.

use std::time::{Duration, Instant};

use midiio_core::raw_message::RawMessage;
use midiio_core::{sounding, status};

/// A note-on or a tick is late when it is this many nanoseconds past its time: just over 250 ms.
const LATE_NANOSECONDS: u64 = 250_000_001;

/// What a track does with a late note-on or tick. It is counted either way.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum LatePolicy {
    #[default]
    Play,
    Skip,
}

/// How many nanoseconds ago a message that a track has scheduled was due.
#[derive(Clone, Copy)]
pub(super) struct Overdue(pub u64);

impl Overdue {
    #[inline(always)]
    pub const fn may_be_late(self) -> bool {
        self.0 >= LATE_NANOSECONDS
    }

    /// From when the message counts as late. It is `None` for a kind of message that never does.
    pub fn late_from(self, message: &RawMessage, now: Instant) -> Option<Instant> {
        let can_be_late = message.status() == Some(status::CLOCK) || sounding::starts_note(message);
        can_be_late.then(|| now + Duration::from_nanos(LATE_NANOSECONDS.saturating_sub(self.0)))
    }
}
