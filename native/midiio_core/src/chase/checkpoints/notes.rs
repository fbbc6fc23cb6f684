//! Finds the notes and controls that can be on under some selection.
//!
//! As long as each note-off ends a note of its own lane, a selection holds the notes of its lanes,
//! and a checkpoint only lists those. A message that may end another lane's note gives its key a
//! [`SharedCount`]. No selection holds more notes than its lanes do by themselves, so that count is
//! dropped as soon as every lane has ended its own notes.

use std::collections::{BTreeMap, HashMap};

use super::shared_count::{CountChange, SharedCount};
use super::{MAX_ENTRIES, Summary};
use crate::chase::key::{Key, NoteEffect};
use crate::raw_message::RawMessage;
use crate::smf::{Lane, Score, ScoreMessage, SendableMessage};
use crate::sounding::{Effect, MAX_NOTE_OFFS};

/// One message can affect every lane on every key. So that a song of such messages is still read
/// quickly, the summary gives up after visiting this many lanes for each message of the song.
const VISITS_PER_MESSAGE: usize = 8;

/// A note-on that stands for `count` notes of its lane and key: itself, and those before it.
#[derive(Clone, Copy, Debug)]
pub(in crate::chase) struct NoteStack {
    pub note_on: u32,
    pub count: u32,
}

#[derive(Debug, Default)]
pub(in crate::chase) struct NotesCheckpoint {
    /// The indices of the messages that last moved or reset a lane's controls, in playing order.
    pub controls: Box<[u32]>,
    /// The notes that their own lanes have not ended. Those of one lane and key are in playing
    /// order, and the latest [`MAX_NOTE_OFFS`] have a stack each.
    pub notes: Box<[NoteStack]>,
    /// The keys whose count is not the sum of their stacks.
    pub shared_counts: Box<[(Key, SharedCount)]>,
}

/// The notes that one lane holds on one key, if it is played by itself.
#[derive(Default)]
struct LaneNotes {
    count: u32,
    /// How many of them the key's shared count does not include.
    unshared: u32,
    /// The indices of the latest note-ons. The latest is last.
    note_ons: [u32; MAX_NOTE_OFFS as usize],
}

impl LaneNotes {
    fn start(&mut self, index: u32) {
        self.count += 1;
        self.unshared += 1;
        self.note_ons.rotate_left(1);
        let [.., latest] = &mut self.note_ons;
        *latest = index;
    }

    fn stacks(&self) -> impl Iterator<Item = NoteStack> {
        let listed = self.count.min(MAX_NOTE_OFFS.into());
        let counts = std::iter::once(self.count - listed + 1).chain(std::iter::repeat(1));
        let note_ons = self.note_ons.into_iter().skip(self.note_ons.len() - listed as usize);
        note_ons.zip(counts).map(|(note_on, count)| NoteStack { note_on, count })
    }
}

#[derive(Default)]
struct KeyNotes {
    /// Only the lanes that hold a note.
    lanes: BTreeMap<Lane, LaneNotes>,
    shared: Option<SharedCount>,
}

impl KeyNotes {
    /// Returns the number of lanes that it has visited.
    fn end_one(&mut self, lane: Lane) -> usize {
        let mut is_own_note = false;
        if let Some(notes) = self.lanes.get_mut(&lane) {
            is_own_note = notes.unshared > 0;
            notes.unshared -= u32::from(is_own_note);
            notes.count -= 1;
            if notes.count == 0 {
                self.lanes.remove(&lane);
            }
        }
        if is_own_note { 0 } else { self.share(lane, CountChange::EndOne) }
    }

    /// Returns the number of lanes that it has visited.
    fn end_all(&mut self, lane: Lane) -> usize {
        self.lanes.remove(&lane);
        self.share(lane, CountChange::EndAll)
    }

    /// Applies a change that may end the notes of other lanes.
    fn share(&mut self, lane: Lane, change: CountChange) -> usize {
        if !self.lanes.is_empty() {
            let shared = self.shared.get_or_insert_default();
            for (&holder, notes) in &mut self.lanes {
                if notes.unshared > 0 {
                    shared.apply(holder, CountChange::Add(std::mem::take(&mut notes.unshared)));
                }
            }
            shared.apply(lane, change);
        }
        self.lanes.len()
    }

    /// The shared count with all of the key's notes, if the key has one.
    fn complete_count(&self) -> Option<SharedCount> {
        let mut shared = self.shared.clone()?;
        for (&lane, notes) in self.lanes.iter().filter(|(_, notes)| notes.unshared > 0) {
            shared.append(lane, CountChange::Add(notes.unshared));
        }
        Some(shared)
    }

    fn entry_count(&self) -> usize {
        self.lanes.len() + self.shared.as_ref().map_or(0, SharedCount::pending_count)
    }
}

pub(super) struct NotesSummary {
    /// The index of the last message of each lane with each effect on the controls.
    controls: HashMap<(Lane, Effect), u32>,
    /// Only the keys on which a lane holds a note.
    keys: BTreeMap<Key, KeyNotes>,
    /// The sum of the keys' entry counts.
    entry_count: usize,
    visits_left: usize,
}

impl NotesSummary {
    pub fn new(score: &Score) -> Self {
        Self {
            controls: HashMap::new(),
            keys: BTreeMap::new(),
            entry_count: 0,
            visits_left: MAX_ENTRIES + VISITS_PER_MESSAGE * score.message_count(),
        }
    }

    /// `edit` returns the number of lanes that it has visited.
    fn edit_key(&mut self, key: Key, edit: impl FnOnce(&mut KeyNotes) -> usize) {
        let notes = self.keys.entry(key).or_default();
        self.entry_count -= notes.entry_count();
        self.visits_left = self.visits_left.saturating_sub(edit(notes));
        if notes.lanes.is_empty() {
            self.keys.remove(&key);
        } else {
            self.entry_count += notes.entry_count();
        }
    }
}

impl Summary for NotesSummary {
    type Checkpoint = NotesCheckpoint;

    fn observe(&mut self, score: &Score, next: ScoreMessage) {
        let SendableMessage::Short(short) = next.message else { return };
        let (lane, index) = (score.lane(&next), next.index as u32);
        let effect = Effect::of(&RawMessage::Short(short));
        if let Effect::Move(..) | Effect::Rest(..) | Effect::Reset(_) = effect {
            self.controls.insert((lane, effect), index);
        }
        match NoteEffect::of(next.message) {
            Some(NoteEffect::Start(key)) => self.edit_key(key, |notes| {
                notes.lanes.entry(lane).or_default().start(index);
                0
            }),
            Some(NoteEffect::End(key)) => self.edit_key(key, |notes| notes.end_one(lane)),
            Some(NoteEffect::EndAll(positions)) => {
                let held = self.keys.range(Key::at(positions.start)..Key::at(positions.end));
                for key in held.map(|(&key, _)| key).collect::<Vec<_>>() {
                    self.edit_key(key, |notes| notes.end_all(lane));
                }
            }
            None => {}
        }
    }

    fn is_exhausted(&self) -> bool {
        self.controls.len() + self.entry_count > MAX_ENTRIES || self.visits_left == 0
    }

    fn checkpoint(&mut self) -> (NotesCheckpoint, usize) {
        let mut controls: Box<[u32]> = self.controls.values().copied().collect();
        controls.sort_unstable();
        let lanes = self.keys.values().flat_map(|notes| notes.lanes.values());
        let notes: Box<[NoteStack]> = lanes.flat_map(LaneNotes::stacks).collect();
        let shared_counts: Box<[(Key, SharedCount)]> = self
            .keys
            .iter()
            .filter_map(|(&key, notes)| Some((key, notes.complete_count()?)))
            .collect();
        let size = size_of_val(&*controls)
            + size_of_val(&*notes)
            + size_of_val(&*shared_counts)
            + shared_counts.iter().map(|(_, shared)| shared.heap_size()).sum::<usize>();
        (NotesCheckpoint { controls, notes, shared_counts }, size)
    }
}
