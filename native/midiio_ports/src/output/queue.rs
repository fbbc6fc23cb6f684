//! Messages that an output has accepted and its backend has not taken yet.

use std::collections::VecDeque;
use std::time::Instant;

use midiio_backends::Piece;
use midiio_core::wire::Wire;

use super::tracks::{OUTPUT, Release, Slot};

/// With this many waiting, senders wait. One batch may go past it, and so may releases.
const MAX_MESSAGES: usize = 8192;
/// Extra room for real-time messages, which must get in to pass a paced SysEx.
const REAL_TIME_RESERVE: usize = 1024;
/// With this much SysEx waiting, senders of more SysEx wait.
const MAX_SYSEX_BYTES: usize = 1 << 20;

pub(super) struct Entry {
    pub content: Content,
    pub track: Slot,
    /// When it was sent, or was due.
    pub time: Instant,
}

pub(super) enum Content {
    Message(Wire),
    Release(Release),
}

impl Entry {
    pub const fn wire(&self) -> Option<&Wire> {
        match &self.content {
            Content::Message(wire) => Some(wire),
            Content::Release(_) => None,
        }
    }

    fn sysex_len(&self) -> usize {
        self.wire().map_or(0, Wire::sysex_len)
    }

    fn short(&self) -> Option<Piece<'_>> {
        self.wire()
            .filter(|wire| wire.sysex_len() == 0)
            .map(|bytes| Piece { bytes, time: self.time })
    }
}

#[derive(Clone, Copy, Default)]
struct Share {
    entries: usize,
    /// Whether its last entry is a release, which another would only repeat.
    released: bool,
}

#[derive(Default)]
pub(super) struct Queue {
    entries: VecDeque<Entry>,
    shares: Vec<Share>,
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

    pub fn len_of(&self, track: Slot) -> usize {
        self.shares.get(usize::from(track)).map_or(0, |share| share.entries)
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub fn accepts(&self, wire: &Wire) -> bool {
        let reserve = if wire.is_real_time() { REAL_TIME_RESERVE } else { 0 };
        self.len() < MAX_MESSAGES + reserve
            && (wire.sysex_len() == 0 || self.sysex_bytes < MAX_SYSEX_BYTES)
    }

    /// Senders are woken for a good amount of room, not for each message that leaves.
    pub fn has_room(&self, for_sysex: bool) -> bool {
        self.len() <= MAX_MESSAGES / 8 * 7 && !(for_sysex && self.sysex_bytes >= MAX_SYSEX_BYTES)
    }

    pub fn push(&mut self, track: Slot, wire: Wire, time: Instant) {
        let entry = Entry { content: Content::Message(wire), track, time };
        self.enter(&entry).into_iter().for_each(|share| share.released = false);
        self.entries.push_back(entry);
    }

    pub fn push_release(&mut self, track: Slot, release: Release, time: Instant) {
        let repeats = match release {
            Release::Own => self
                .shares
                .get(usize::from(track))
                .is_some_and(|share| share.released && share.entries > 0),
            Release::All => self
                .entries
                .iter()
                .rev()
                .take_while(|entry| entry.wire().is_none())
                .any(|entry| matches!(entry.content, Content::Release(Release::All))),
            _ => false,
        };
        if !repeats {
            let entry = Entry { content: Content::Release(release), track, time };
            self.enter(&entry).into_iter().for_each(|share| share.released = true);
            self.entries.push_back(entry);
        }
    }

    pub fn push_front(&mut self, messages: Vec<(Slot, Wire)>, time: Instant) {
        for (track, wire) in messages.into_iter().rev() {
            let entry = Entry { content: Content::Message(wire), track, time };
            self.enter(&entry);
            self.entries.push_front(entry);
        }
        self.searched = 0;
    }

    fn enter(&mut self, entry: &Entry) -> Option<&mut Share> {
        let track = usize::from(entry.track);
        if track >= self.shares.len() {
            self.shares.resize(track + 1, Share::default());
        }
        self.sysex_bytes += entry.sysex_len();
        let share = self.shares.get_mut(track)?;
        share.entries += 1;
        Some(share)
    }

    pub fn front(&self) -> Option<&Entry> {
        self.entries.front()
    }

    pub fn pop(&mut self) -> Option<Entry> {
        (self.sent, self.searched) = (0, self.searched.saturating_sub(1));
        self.entries.pop_front().inspect(|entry| self.leave(entry))
    }

    pub fn remove_passer(&mut self, place: usize) -> Option<Entry> {
        self.entries.remove(place).inspect(|entry| self.leave(entry))
    }

    fn leave(&mut self, entry: &Entry) {
        self.sysex_bytes -= entry.sysex_len();
        self.shares
            .get_mut(usize::from(entry.track))
            .into_iter()
            .for_each(|share| share.entries -= 1);
    }

    /// The short messages at the front.
    pub fn shorts(&self) -> impl Iterator<Item = Piece<'_>> {
        self.entries.iter().map_while(Entry::short)
    }

    /// What has not left yet of the SysEx at the front.
    pub fn sysex_rest(&self) -> &[u8] {
        let sysex = self.front().and_then(Entry::wire).filter(|wire| wire.sysex_len() > 0);
        sysex.and_then(|bytes| bytes.get(self.sent..)).unwrap_or_default()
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
        self.entries.iter().filter(|entry| entry.sysex_len() > 0).count()
    }

    /// When the first short message that can't pass a SysEx was sent.
    pub fn oldest_short(&self) -> Option<Instant> {
        let waits = |wire: &Wire| wire.sysex_len() == 0 && !wire.is_real_time();
        self.entries.iter().find(|entry| entry.wire().is_some_and(waits)).map(|entry| entry.time)
    }

    /// The first real-time message that may pass the front, and its place.
    pub fn passer(&mut self) -> Option<(usize, Piece<'_>)> {
        let stops = |wire: &Wire| wire.is_real_time() || wire.sets_position();
        while self.entries.get(self.searched).is_some_and(|entry| !entry.wire().is_some_and(stops))
        {
            self.searched += 1;
        }
        // "Continue" means nothing ahead of the position that it continues from.
        let entry = self
            .entries
            .get(self.searched)
            .filter(|entry| entry.wire().is_some_and(Wire::is_real_time))?;
        Some((self.searched, entry.short()?))
    }

    /// Drops all SysEx, or all messages, and returns how many. A SysEx in flight keeps an end to
    /// send, since some receivers hear nothing more until they get one.
    pub fn cut(&mut self, only_sysex: bool, now: Instant) -> usize {
        let before = self.messages();
        let end =
            self.front().and_then(Entry::wire).filter(|_| self.sent > 0).and_then(Wire::early_end);
        for entry in std::mem::take(self).entries {
            if entry.wire().is_none() || (only_sysex && entry.sysex_len() == 0) {
                self.enter(&entry);
                self.entries.push_back(entry);
            }
        }
        let dropped = before - self.messages();
        self.push_front(end.map(|end| (OUTPUT, end)).into_iter().collect(), now);
        dropped
    }

    pub fn messages(&self) -> usize {
        self.entries.iter().filter_map(Entry::wire).count()
    }
}
