//! Messages that wait for their time.
//!
//! The engine adds what `send_at` is given, and moves each message to the queue when it is due.

use std::collections::{BTreeMap, HashMap};

use midiio_backends::{Error, Result};
use midiio_core::raw_message::RawMessage;
use midiio_core::sounding::{MAX_NOTE_OFFS, NoteEnding};

use super::tracks::TrackSlot;
use crate::clock::Time;

const MAX_MESSAGES: usize = 1 << 20;
/// With this much SysEx scheduled, more is refused.
const MAX_SYSEX_BYTES: usize = 64 << 20;

/// A message's time, and then its place in the order of adding. The time is the host's own, so that
/// equal times stay equal however the clocks drift.
type ScheduleKey = (Time, u64);

#[derive(Default)]
struct TrackSchedule {
    messages: BTreeMap<ScheduleKey, RawMessage>,
    sysex_bytes: usize,
}

impl TrackSchedule {
    fn first_key(&self) -> Option<ScheduleKey> {
        self.messages.first_key_value().map(|(key, _)| *key)
    }
}

/// The scheduled messages of all tracks, in order of time.
///
/// Each track has a tree of its own, so that all of a track's messages can be removed in one step.
/// Adding a message, taking the first, and removing a track each cost O(log n).
#[derive(Default)]
pub(in crate::output) struct Schedule {
    tracks: BTreeMap<TrackSlot, TrackSchedule>,
    /// The first message of each track that has any.
    firsts: BTreeMap<ScheduleKey, TrackSlot>,
    added: u64,
    len: usize,
    sysex_bytes: usize,
}

impl Schedule {
    pub fn add(&mut self, slot: TrackSlot, time: Time, message: RawMessage) -> Result<()> {
        let bytes = message.sysex_len();
        if self.len >= MAX_MESSAGES || (bytes > 0 && self.sysex_bytes >= MAX_SYSEX_BYTES) {
            return Err(Error::ScheduleFull);
        }
        self.added += 1;
        self.len += 1;
        self.sysex_bytes += bytes;
        let key = (time, self.added);
        let track = self.tracks.entry(slot).or_default();
        match track.first_key() {
            Some(first) if first < key => {}
            Some(first) => {
                self.firsts.remove(&first);
                self.firsts.insert(key, slot);
            }
            None => {
                self.firsts.insert(key, slot);
            }
        }
        track.sysex_bytes += bytes;
        track.messages.insert(key, message);
        Ok(())
    }

    #[inline]
    pub fn first_time(&self) -> Option<Time> {
        self.firsts.first_key_value().map(|((time, _), _)| *time)
    }

    pub fn first(&self) -> Option<(Time, &RawMessage)> {
        let (&(time, _), slot) = self.firsts.first_key_value()?;
        let (_, message) = self.tracks.get(slot)?.messages.first_key_value()?;
        Some((time, message))
    }

    pub fn pop(&mut self) -> Option<(TrackSlot, RawMessage)> {
        let (_, slot) = self.firsts.pop_first()?;
        let track = self.tracks.get_mut(&slot)?;
        let (_, message) = track.messages.pop_first()?;
        if let Some(next) = track.first_key() {
            self.firsts.insert(next, slot);
        }
        track.sysex_bytes -= message.sysex_len();
        self.sysex_bytes -= message.sysex_len();
        self.len -= 1;
        Some((slot, message))
    }

    pub const fn len(&self) -> usize {
        self.len
    }

    pub const fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn len_of(&self, slot: TrackSlot) -> usize {
        self.tracks.get(&slot).map_or(0, |track| track.messages.len())
    }

    #[cfg(test)]
    pub fn holds(&self, message: &RawMessage) -> bool {
        self.tracks.values().flat_map(|track| track.messages.values()).any(|it| it == message)
    }

    /// Moves one track's messages into a schedule of their own.
    pub fn remove_track(&mut self, slot: TrackSlot) -> Self {
        let Some(track) = self.tracks.remove(&slot) else { return Self::default() };
        let first = track.first_key().and_then(|key| self.firsts.remove_entry(&key));
        self.len -= track.messages.len();
        self.sysex_bytes -= track.sysex_bytes;
        Self {
            firsts: first.into_iter().collect(),
            added: self.added,
            len: track.messages.len(),
            sysex_bytes: track.sysex_bytes,
            tracks: BTreeMap::from([(slot, track)]),
        }
    }

    /// The messages that could end a note or a pedal. A track keeps only the first few for each
    /// key, as many as a release would send. This takes long for a large schedule.
    pub fn into_endings(mut self) -> Box<[(TrackSlot, RawMessage)]> {
        let mut counts = HashMap::new();
        let mut endings = Vec::new();
        while let Some((slot, message)) = self.pop() {
            let Some(ending) = NoteEnding::of(&message) else { continue };
            let count = counts.entry((slot, ending)).or_insert(0);
            if *count < MAX_NOTE_OFFS {
                *count += 1;
                endings.push((slot, message));
            }
        }
        endings.into()
    }
}
