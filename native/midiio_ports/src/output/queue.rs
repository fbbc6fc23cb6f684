//! Messages that an output has accepted and its backend has not taken yet.

use std::collections::VecDeque;
use std::time::Instant;

use midiio_backends::Piece;
use midiio_core::message::Message;
use midiio_core::status::SYSEX_END;
use midiio_core::wire::{Short, Wire};

/// With this many waiting, senders wait. One batch may go past it.
const MAX_MESSAGES: usize = 8192;
/// Extra room for real-time messages, which must get in to pass a paced SysEx.
const REAL_TIME_RESERVE: usize = 1024;
/// With this much SysEx waiting, senders of more SysEx wait.
const MAX_SYSEX_BYTES: usize = 1 << 20;

pub(super) enum Entry {
    Message(Wire, Instant),
    /// Becomes a release of all that is sounding when its turn comes.
    Release,
}

#[derive(Default)]
pub(super) struct Queue {
    entries: VecDeque<Entry>,
    sysex_bytes: usize,
    /// How much of the SysEx at the front has left.
    sent: usize,
    /// No entry before this one may pass the front.
    searched: usize,
}

impl Queue {
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub fn accepts(&self, wire: &Wire) -> bool {
        match wire {
            Wire::Short(short) if short.is_real_time() => {
                self.len() < MAX_MESSAGES + REAL_TIME_RESERVE
            }
            Wire::Short(_) => self.len() < MAX_MESSAGES,
            Wire::SysEx(_) => self.len() < MAX_MESSAGES && self.sysex_bytes < MAX_SYSEX_BYTES,
        }
    }

    /// Senders are woken for a good amount of room, not for each message that leaves.
    pub fn has_room(&self, for_sysex: bool) -> bool {
        self.len() <= MAX_MESSAGES / 8 * 7 && !(for_sysex && self.sysex_bytes >= MAX_SYSEX_BYTES)
    }

    pub fn push(&mut self, wire: Wire, time: Instant) {
        self.sysex_bytes += wire.sysex_len();
        self.entries.push_back(Entry::Message(wire, time));
    }

    pub fn push_release(&mut self) {
        if !matches!(self.entries.back(), Some(Entry::Release)) {
            self.entries.push_back(Entry::Release);
        }
    }

    pub fn replace_front(&mut self, shorts: impl Iterator<Item = Short>, time: Instant) {
        self.pop();
        let entries: Vec<Entry> =
            shorts.map(|short| Entry::Message(Wire::Short(short), time)).collect();
        entries.into_iter().rev().for_each(|entry| self.entries.push_front(entry));
    }

    pub fn front(&self) -> Option<&Entry> {
        self.entries.front()
    }

    pub fn pop(&mut self) -> Option<Entry> {
        let entry = self.entries.pop_front()?;
        if let Entry::Message(wire, _) = &entry {
            self.sysex_bytes -= wire.sysex_len();
        }
        self.sent = 0;
        self.searched = self.searched.saturating_sub(1);
        Some(entry)
    }

    /// The short messages at the front.
    pub fn shorts(&self) -> impl Iterator<Item = Piece<'_>> {
        self.entries.iter().map_while(|entry| match entry {
            Entry::Message(Wire::Short(short), time) => Some(Piece { bytes: short, time: *time }),
            _ => None,
        })
    }

    /// What has not left yet of the SysEx at the front.
    pub fn sysex_rest(&self) -> &[u8] {
        match self.front() {
            Some(Entry::Message(Wire::SysEx(bytes), _)) => {
                bytes.get(self.sent..).unwrap_or_default()
            }
            _ => &[],
        }
    }

    /// Bytes sent and in all, of the SysEx at the front.
    pub fn sysex_progress(&self) -> Option<(usize, usize)> {
        let rest = self.sysex_rest().len();
        (rest > 0).then_some((self.sent, self.sent + rest))
    }

    pub const fn advance_sysex(&mut self, bytes: usize) {
        self.sent += bytes;
    }

    pub const fn sysex_bytes_left(&self) -> usize {
        self.sysex_bytes - self.sent
    }

    pub fn sysex_count(&self) -> usize {
        self.entries
            .iter()
            .filter(|entry| matches!(entry, Entry::Message(Wire::SysEx(_), _)))
            .count()
    }

    /// When the first short message that can't pass a SysEx was sent.
    pub fn oldest_short(&self) -> Option<Instant> {
        self.entries.iter().find_map(|entry| match entry {
            Entry::Message(Wire::Short(short), time) if !short.is_real_time() => Some(*time),
            _ => None,
        })
    }

    /// The first real-time message that may pass the front, and its place.
    pub fn passer(&mut self) -> Option<(usize, Short, Instant)> {
        while let Some(entry) = self.entries.get(self.searched) {
            if let Entry::Message(Wire::Short(short), time) = entry {
                match Message::from(short) {
                    // "Continue" means nothing ahead of the position that it continues from.
                    Message::SongPosition { .. } | Message::SongSelect { .. } => return None,
                    _ if short.is_real_time() => return Some((self.searched, *short, *time)),
                    _ => {}
                }
            }
            self.searched += 1;
        }
        None
    }

    pub fn remove_passer(&mut self, place: usize) {
        self.entries.remove(place);
    }

    /// Drops all SysEx, or all messages, and returns how many. A SysEx in flight keeps an F7 to
    /// send, since some receivers hear nothing more until they get one.
    pub fn cut(&mut self, only_sysex: bool, now: Instant) -> usize {
        let before = self.messages();
        let in_flight = self.sent > 0;
        self.entries
            .retain(|entry| only_sysex && !matches!(entry, Entry::Message(Wire::SysEx(_), _)));
        let dropped = before - self.messages();
        (self.sysex_bytes, self.sent, self.searched) = (usize::from(in_flight), 0, 0);
        if in_flight {
            self.entries.push_front(Entry::Message(Wire::SysEx(vec![SYSEX_END]), now));
        }
        dropped
    }

    pub fn messages(&self) -> usize {
        self.entries.iter().filter(|entry| matches!(entry, Entry::Message(..))).count()
    }
}
