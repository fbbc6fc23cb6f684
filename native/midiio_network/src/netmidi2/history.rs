//! The retransmit buffer, which numbers our data commands and keeps the latest ones.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Instant;

use super::command::{self, code};

/// The most commands that are kept. It is far below half of the sequence numbers, so a number on
/// the wire is never ambiguous.
pub const MAX_COMMANDS: usize = 8192;
/// The most bytes of commands that are kept.
pub const MAX_BYTES: usize = 512 * 1024;

/// Commands in their wire format, back to back, so that any run of them is one slice.
///
/// Numbers here don't wrap. The wire has their low 16 bits.
#[derive(Default)]
pub struct History {
    /// The number of the oldest command.
    first: u64,
    /// Where each command begins among all bytes ever written, and when it was added.
    entries: VecDeque<(u64, Instant)>,
    /// The commands, after at most half of [`MAX_BYTES`] of forgotten ones.
    bytes: Vec<u8>,
    /// How many bytes have been removed from the front of `bytes`.
    removed: u64,
}

impl History {
    pub const fn first(&self) -> u64 {
        self.first
    }

    /// The number that the next command will get.
    pub fn end(&self) -> u64 {
        self.first + self.entries.len() as u64
    }

    pub fn push(&mut self, packets: &[&[u8]], now: Instant) {
        let number = self.end() as u16;
        self.entries.push_back((self.removed + self.bytes.len() as u64, now));
        command::write_fields(code::DATA, number.to_be_bytes(), packets, &mut self.bytes);
        while self.entries.len() > MAX_COMMANDS
            || self.bytes.len() - self.offset(self.first) > MAX_BYTES
        {
            self.entries.pop_front();
            self.first += 1;
        }
        let forgotten = self.offset(self.first);
        if forgotten > MAX_BYTES / 2 {
            self.bytes.drain(..forgotten);
            self.removed += forgotten as u64;
        }
    }

    /// Those of these commands that are kept.
    pub fn bytes(&self, numbers: Range<u64>) -> &[u8] {
        self.bytes.get(self.offset(numbers.start)..self.offset(numbers.end)).unwrap_or_default()
    }

    /// If the commands from `number` on fill half of the buffer, returns when the oldest of them
    /// was added.
    pub fn half_full_since(&self, number: u64) -> Option<Instant> {
        let is_half_full = self.end().saturating_sub(number) >= MAX_COMMANDS as u64 / 2
            || self.bytes.len() - self.offset(number) >= MAX_BYTES / 2;
        self.entry(number).filter(|_| is_half_full).map(|(_, added_at)| added_at)
    }

    fn entry(&self, number: u64) -> Option<(u64, Instant)> {
        self.entries.get(number.saturating_sub(self.first) as usize).copied()
    }

    fn offset(&self, number: u64) -> usize {
        self.entry(number).map_or(self.bytes.len(), |(start, _)| (start - self.removed) as usize)
    }
}
