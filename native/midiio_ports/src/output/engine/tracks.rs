//! The tracks that share an output, and what each has left sounding.
//!
//! Each written message updates its track's record, from which a release makes the note-offs.

use std::time::Duration;

use midiio_backends::{Error, Result};
use midiio_core::raw_message::RawMessage;
use midiio_core::sounding::SoundingNotes;

use super::late::LatePolicy;

const MAX_TRACKS: usize = 4096;

/// A track's index in its output. It is given out again only when nothing of the track is left.
pub(super) type TrackSlot = u16;
/// The output itself is a track too.
pub(super) const OUTPUT: TrackSlot = 0;

/// Names a track. It is never valid again after that track has been closed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TrackId {
    slot: TrackSlot,
    serial: u64,
}

impl TrackId {
    pub const OUTPUT: Self = Self { slot: OUTPUT, serial: 0 };
}

/// The settings of one track.
#[derive(Clone, Copy, Debug, Default)]
pub struct TrackOptions {
    /// Whether a release also resets the pitch bend and the controllers that the track has moved.
    pub reset_controllers: bool,
    pub late: LatePolicy,
}

/// How much of what a track has left on is released. The smaller scope is a part of the larger.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum ReleaseScope {
    /// For a sender that is about to set the controllers itself, as a player does after a seek.
    NotesAndPedals,
    /// Also the controllers, on a track with [`TrackOptions::reset_controllers`].
    Everything,
}

/// A request to end notes. It waits in the queue like a message, and becomes messages when it
/// reaches the front, because the messages ahead of it may start and end more notes.
pub(in crate::output) enum Release {
    /// What one track holds and no other does.
    Own(ReleaseScope),
    /// The same for a track that has been closed, whose slot is then free.
    Last,
    /// What any track holds and the output itself doesn't.
    Tracks,
    /// What any track or the output holds.
    All,
    /// Those of these messages that end something that their track holds.
    Endings(Box<[(TrackSlot, RawMessage)]>),
}

/// What an output knows of one track.
#[derive(Default)]
struct TrackState {
    /// `None` once it has been closed.
    serial: Option<u64>,
    late_policy: LatePolicy,
    late_count: u64,
    sounding: SoundingNotes,
    /// Notes whose end is still to be written, or was missed by some receiver. The next release
    /// ends them again. Unlike sounding notes, they don't hold back another track's release.
    unconfirmed: SoundingNotes,
    /// The number of the last piece that it wrote, counted over all tracks from 1.
    last_piece: u64,
    /// The longest that one of its short messages was written after it was due.
    max_lateness: Duration,
}

impl TrackState {
    /// Returns all that may be sounding, and forgets it.
    fn take_notes(&mut self, scope: ReleaseScope) -> SoundingNotes {
        let mut notes = match scope {
            ReleaseScope::NotesAndPedals => self.sounding.take_notes_and_pedals(),
            ReleaseScope::Everything => self.sounding.take(),
        };
        notes.merge(&self.unconfirmed.take());
        notes
    }
}

/// All tracks of one output. Slot 0 is the output itself.
pub(super) struct Tracks {
    slots: Vec<TrackState>,
    free: Vec<TrackSlot>,
    opened: u64,
}

impl Tracks {
    pub fn new() -> Self {
        let output = TrackState { serial: Some(TrackId::OUTPUT.serial), ..TrackState::default() };
        Self { slots: vec![output], free: Vec::new(), opened: 0 }
    }

    pub fn open(&mut self, options: TrackOptions) -> Result<TrackId> {
        let slot = match self.free.pop() {
            Some(slot) => slot,
            None if self.slots.len() <= MAX_TRACKS => {
                self.slots.push(TrackState::default());
                (self.slots.len() - 1) as TrackSlot
            }
            None => {
                let text = format!("an output is limited to {MAX_TRACKS} tracks");
                return Err(Error::OpenFailed(text));
            }
        };
        self.opened += 1;
        let serial = self.opened;
        let sounding = if options.reset_controllers {
            SoundingNotes::with_controllers()
        } else {
            SoundingNotes::default()
        };
        if let Some(track) = self.track(slot) {
            *track = TrackState {
                serial: Some(serial),
                late_policy: options.late,
                sounding,
                ..TrackState::default()
            };
        }
        Ok(TrackId { slot, serial })
    }

    #[inline]
    pub fn slot(&self, id: TrackId) -> Result<TrackSlot> {
        match self.slots.get(usize::from(id.slot)) {
            Some(track) if track.serial == Some(id.serial) => Ok(id.slot),
            _ => Err(Error::NotOpen),
        }
    }

    /// The track keeps its slot until its [`Release::Last`].
    pub fn close(&mut self, slot: TrackSlot) {
        if let Some(track) = self.track(slot) {
            track.serial = None;
        }
    }

    /// Forgets every track, the output's own too.
    pub fn clear(&mut self) {
        self.slots = Vec::new();
        self.free = Vec::new();
    }

    /// Whether any slot is taken besides the output's own.
    pub fn any_in_use(&self) -> bool {
        self.slots.len() > self.free.len() + 1
    }

    /// Accounts for a message that has been written, and whose last piece has the number `piece`.
    #[inline(always)]
    pub fn observe(
        &mut self,
        slot: TrackSlot,
        message: &RawMessage,
        reached_all: bool,
        piece: u64,
    ) {
        let Some(track) = self.track(slot) else { return };
        track.last_piece = piece;
        if reached_all {
            track.unconfirmed.observe_ending(message);
        } else {
            track.unconfirmed.merge(&track.sounding);
        }
        track.sounding.observe(message);
    }

    pub fn skips_late(&self, slot: TrackSlot) -> bool {
        self.slots.get(usize::from(slot)).is_some_and(|it| it.late_policy == LatePolicy::Skip)
    }

    pub fn count_late(&mut self, slot: TrackSlot) {
        if let Some(track) = self.track(slot) {
            track.late_count += 1;
        }
    }

    pub fn late_count(&self, slot: TrackSlot) -> u64 {
        self.slots.get(usize::from(slot)).map_or(0, |track| track.late_count)
    }

    /// It is 0 for a track that has written nothing.
    pub fn last_piece(&self, slot: TrackSlot) -> u64 {
        self.slots.get(usize::from(slot)).map_or(0, |track| track.last_piece)
    }

    pub fn observe_lateness(&mut self, slot: TrackSlot, lateness: Duration) {
        if let Some(track) = self.track(slot) {
            track.max_lateness = track.max_lateness.max(lateness);
        }
    }

    pub fn max_lateness(&self, slot: TrackSlot) -> Duration {
        self.slots.get(usize::from(slot)).map_or(Duration::ZERO, |track| track.max_lateness)
    }

    /// The notes that a track may have left sounding. The output's are those of all tracks.
    pub fn sounding(&self, slot: TrackSlot) -> Vec<(u8, u8)> {
        let count = if slot == OUTPUT { self.slots.len() } else { 1 };
        let mut notes = SoundingNotes::default();
        for track in self.slots.iter().skip(slot.into()).take(count) {
            notes.add(&track.sounding);
            notes.add(&track.unconfirmed);
        }
        notes.notes()
    }

    /// Turns a release into its messages, each with the track on which it is to be written.
    pub fn release(&mut self, slot: TrackSlot, release: Release) -> Vec<(TrackSlot, RawMessage)> {
        let (notes, sender) = match release {
            Release::Own(scope) => (self.take_unshared_notes(slot, scope), slot),
            Release::Last => {
                self.free.push(slot);
                (self.take_unshared_notes(slot, ReleaseScope::Everything), OUTPUT)
            }
            Release::Tracks => {
                let mut notes = self.take_notes_from(OUTPUT + 1);
                self.spare_held_notes(&mut notes);
                (notes, OUTPUT)
            }
            Release::All => (self.take_notes_from(OUTPUT), OUTPUT),
            Release::Endings(endings) => return self.select_endings(endings),
        };
        // They stay on record until their ends have been written, so that a later release repeats
        // any that a receiver misses.
        if let Some(track) = self.track(sender) {
            // The sender's record does not include these note-ons yet, so the counts add up.
            track.unconfirmed.add_released(&notes);
        }
        notes.releases().into_iter().map(|message| (sender, message)).collect()
    }

    fn take_unshared_notes(&mut self, slot: TrackSlot, scope: ReleaseScope) -> SoundingNotes {
        let mut notes = self.track(slot).map(|track| track.take_notes(scope)).unwrap_or_default();
        self.spare_held_notes(&mut notes);
        notes
    }

    fn take_notes_from(&mut self, first: TrackSlot) -> SoundingNotes {
        let mut notes = SoundingNotes::default();
        for track in self.slots.iter_mut().skip(first.into()) {
            notes.add(&track.take_notes(ReleaseScope::Everything));
        }
        notes
    }

    /// Many synths end a key at its first note-off, so none is sent while any track still holds it.
    fn spare_held_notes(&self, notes: &mut SoundingNotes) {
        for track in &self.slots {
            notes.remove(&track.sounding);
        }
    }

    fn select_endings(
        &self,
        endings: Box<[(TrackSlot, RawMessage)]>,
    ) -> Vec<(TrackSlot, RawMessage)> {
        let mut still_on: Vec<_> = self.slots.iter().map(|track| track.sounding.clone()).collect();
        let mut selected = Vec::new();
        for (slot, message) in endings {
            if let Some(sounding) = still_on.get_mut(usize::from(slot))
                && sounding.is_ended_by(&message)
            {
                sounding.observe(&message);
                selected.push((slot, message));
            }
        }
        selected
    }

    #[inline]
    fn track(&mut self, slot: TrackSlot) -> Option<&mut TrackState> {
        self.slots.get_mut(usize::from(slot))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_ending_that_a_receiver_missed_holds_back_no_other_tracks_release() {
        let [on, off] =
            [[0x90, 60, 1], [0x80, 60, 0]].map(|bytes| RawMessage::parse(&bytes).unwrap());
        let mut tracks = Tracks::new();
        let [first, second] = [(); 2].map(|()| tracks.open(TrackOptions::default()).unwrap().slot);
        for (slot, message) in [(first, &on), (first, &off), (second, &on)] {
            tracks.observe(slot, message, false, 1);
        }
        assert_eq!(tracks.release(second, Release::Last), [(OUTPUT, off.clone())]);
        assert_eq!(tracks.release(first, Release::Own(ReleaseScope::Everything)), [(first, off)]);
    }
}
