//! The notes and pedals that a selection holds at some position.
//!
//! A synth can't tell tracks apart, so any selected note-off lowers the count of its key. The count
//! says how many notes the key holds. To say which ones, each note-off is paired with the oldest
//! note of its own lane, and the latest of the unpaired notes are taken.

use std::collections::{BTreeMap, VecDeque};

use super::Chaser;
use super::checkpoints::NoteStack;
use super::key::{KEY_COUNT, Key, NoteEffect};
use crate::raw_message::RawMessage;
use crate::smf::{Lane, ScoreMessage, Selection, SendableMessage};
use crate::sounding::{MAX_NOTE_OFFS, SoundingNotes};

impl<'a> Chaser<'a> {
    /// The messages that end what is held just before `index`, apart from what `except` holds too.
    /// `followed` must be empty: it only chooses which controls are released.
    pub fn releases(
        self,
        except: Option<&Selection>,
        index: usize,
        followed: &SoundingNotes,
    ) -> Vec<RawMessage> {
        let mut sounding = self.sounding(index, followed.clone());
        if let Some(selection) = except {
            sounding.remove(&Chaser { selection, ..self }.sounding(index, followed.clone()));
        }
        sounding.releases()
    }

    /// The note-ons of the notes that began before `index` and are still held after `time`, in
    /// their order. The messages that `except` has are left out. A key gets no more note-ons than a
    /// release would end.
    pub fn held_notes(
        self,
        except: Option<&Selection>,
        index: usize,
        time: u64,
    ) -> Vec<SendableMessage<'a>> {
        let score = self.score;
        let end = score.index_after(time).max(index);
        let is_wanted = |lane| {
            self.selection.has(score, lane) && !except.is_some_and(|except| except.has(score, lane))
        };
        let counts = self.count_notes(index, end, &is_wanted);
        let mut held = Vec::new();
        for (key, mut note_ons) in self.unpaired_note_ons(index, end, &is_wanted) {
            note_ons.sort_unstable();
            let latest = note_ons.into_iter().rev().take(counts.of(key) as usize);
            held.extend(
                latest.filter(|&began| (began as usize) < index).take(MAX_NOTE_OFFS.into()),
            );
        }
        held.sort_unstable();
        score.messages_at(&held).map(|next| next.message).collect()
    }

    fn sounding(self, index: usize, mut sounding: SoundingNotes) -> SoundingNotes {
        let mut observe = |short| sounding.observe(&RawMessage::Short(short));
        let (start, checkpoint) = self.checkpoints.notes_before(index);
        let controls = self.score.messages_at(&checkpoint.controls);
        for next in controls.chain(self.score.messages(start..index)) {
            if let SendableMessage::Short(short) = next.message
                && !matches!(NoteEffect::of(next.message), Some(NoteEffect::Start(_)))
                && self.has(&next)
            {
                observe(short);
            }
        }
        let counts = self.count_notes(index, index, &|lane| self.selection.has(self.score, lane));
        for (key, count) in Key::all().zip(counts.0) {
            for _ in 0..count.min(MAX_NOTE_OFFS.into()) {
                observe(key.note_on());
            }
        }
        sounding
    }

    /// How many notes each key holds just before `end`, from the checkpoint before `index`.
    fn count_notes(self, index: usize, end: usize, is_wanted: &dyn Fn(Lane) -> bool) -> NoteCounts {
        let (start, checkpoint) = self.checkpoints.notes_before(index);
        let mut counts = NoteCounts([0; KEY_COUNT]);
        for stack in &checkpoint.notes {
            if let Some((_, key)) = self.wanted_note_on(stack.note_on, is_wanted) {
                counts.change(key, |count| count + stack.count);
            }
        }
        for (key, shared) in &checkpoint.shared_counts {
            counts.change(*key, |_| shared.count(is_wanted));
        }
        for (_, _, effect) in self.note_effects(self.score.messages(start..end), is_wanted) {
            match effect {
                NoteEffect::Start(key) => counts.change(key, |count| count + 1),
                NoteEffect::End(key) => counts.change(key, |count| count.saturating_sub(1)),
                NoteEffect::EndAll(keys) => counts.0.get_mut(keys).unwrap_or_default().fill(0),
            }
        }
        counts
    }

    /// For each key, the indices of the note-ons that their own lanes have not ended just before
    /// `end`. Of those before `index`, a lane may give only its latest [`MAX_NOTE_OFFS`].
    fn unpaired_note_ons(
        self,
        index: usize,
        end: usize,
        is_wanted: &dyn Fn(Lane) -> bool,
    ) -> BTreeMap<Key, Vec<u32>> {
        let (start, checkpoint) = self.checkpoints.notes_before(index);
        let mut lanes = BTreeMap::<Lane, BTreeMap<Key, VecDeque<NoteStack>>>::new();
        for &stack in &checkpoint.notes {
            if let Some((lane, key)) = self.wanted_note_on(stack.note_on, is_wanted) {
                lanes.entry(lane).or_default().entry(key).or_default().push_back(stack);
            }
        }
        for (note_on, lane, effect) in self.note_effects(self.score.messages(start..end), is_wanted)
        {
            let keys = lanes.entry(lane).or_default();
            match effect {
                NoteEffect::Start(key) => {
                    keys.entry(key).or_default().push_back(NoteStack { note_on, count: 1 });
                }
                NoteEffect::End(key) => {
                    if let Some(stacks) = keys.get_mut(&key)
                        && let Some(oldest) = stacks.pop_front()
                        && oldest.count > 1
                    {
                        stacks.push_front(NoteStack { count: oldest.count - 1, ..oldest });
                    }
                }
                NoteEffect::EndAll(_) => keys.clear(),
            }
        }
        let mut note_ons = BTreeMap::<Key, Vec<u32>>::new();
        for (key, stacks) in lanes.into_values().flatten() {
            note_ons.entry(key).or_default().extend(stacks.iter().map(|stack| stack.note_on));
        }
        note_ons
    }

    fn wanted_note_on(self, index: u32, is_wanted: &dyn Fn(Lane) -> bool) -> Option<(Lane, Key)> {
        match self.note_effects(self.score.message(index as usize).into_iter(), is_wanted).next() {
            Some((_, lane, NoteEffect::Start(key))) => Some((lane, key)),
            _ => None,
        }
    }

    /// The index, the lane and the effect of each wanted message that starts or ends notes.
    fn note_effects(
        self,
        messages: impl Iterator<Item = ScoreMessage<'a>>,
        is_wanted: &dyn Fn(Lane) -> bool,
    ) -> impl Iterator<Item = (u32, Lane, NoteEffect)> {
        messages.filter_map(move |next| {
            let effect = NoteEffect::of(next.message)?;
            let lane = self.score.lane(&next);
            is_wanted(lane).then_some((next.index as u32, lane, effect))
        })
    }
}

/// How many notes each key holds.
struct NoteCounts([u32; KEY_COUNT]);

impl NoteCounts {
    fn of(&self, key: Key) -> u32 {
        self.0.get(key.position()).copied().unwrap_or(0)
    }

    fn change(&mut self, key: Key, change: impl FnOnce(u32) -> u32) {
        if let Some(count) = self.0.get_mut(key.position()) {
            *count = change(*count);
        }
    }
}
