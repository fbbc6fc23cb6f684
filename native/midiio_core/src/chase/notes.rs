//! The notes and pedals that a selection holds at some position.

use std::collections::{BTreeMap, VecDeque};

use crate::message::Message;
use crate::raw_message::{RawMessage, ShortMessage};
use crate::smf::{ScoreMessage, Selection, SendableMessage};
use crate::sounding::{MAX_NOTE_OFFS, SoundingNotes};
use crate::status::controller as cc;

/// The messages that end what the selection holds just before `index`, apart from what `except`
/// holds too. `followed` must be empty: it only chooses which controls are released.
pub fn releases(
    selection: &Selection,
    except: Option<&Selection>,
    index: usize,
    followed: &SoundingNotes,
) -> Vec<RawMessage> {
    let sounding_in = |selection: &Selection| {
        let mut sounding = followed.clone();
        for next in selection.score().messages(0..index).filter(|next| selection.has(next)) {
            if let SendableMessage::Short(short) = next.message {
                sounding.observe(&RawMessage::Short(short));
            }
        }
        sounding
    };
    let mut sounding = sounding_in(selection);
    if let Some(except) = except {
        sounding.remove(&sounding_in(except));
    }
    sounding.releases()
}

/// The note-ons of the notes that began before `index` and are still held after `time`, in their
/// order. The messages that `except` has are left out.
pub fn held_notes<'a>(
    selection: &'a Selection,
    except: Option<&Selection>,
    index: usize,
    time: u64,
) -> Vec<SendableMessage<'a>> {
    let score = selection.score();
    let end = score.index_at(time.saturating_add(1)).max(index);
    let is_wanted =
        |next: &ScoreMessage| selection.has(next) && !except.is_some_and(|it| it.has(next));
    let mut held = BTreeMap::<(u8, u8), VecDeque<(usize, ShortMessage)>>::new();
    for next in score.messages(0..end).filter(is_wanted) {
        let SendableMessage::Short(short) = next.message else { continue };
        match Message::from(&short) {
            Message::NoteOn { channel, note, velocity: 1.. } => {
                held.entry((channel, note)).or_default().push_back((next.index, short));
            }
            Message::NoteOn { channel, note, .. } | Message::NoteOff { channel, note, .. } => {
                held.entry((channel, note)).or_default().pop_front();
            }
            Message::ControlChange {
                channel,
                controller: cc::ALL_SOUND_OFF | cc::ALL_NOTES_OFF..,
                ..
            } => held.retain(|&(other, _), _| other != channel),
            Message::Reset => held.clear(),
            _ => {}
        }
    }
    let mut notes = Vec::new();
    for stack in held.into_values() {
        let earlier = stack.into_iter().filter(|&(began, _)| began < index);
        notes.extend(earlier.rev().take(MAX_NOTE_OFFS.into()));
    }
    notes.sort_by_key(|&(began, _)| began);
    notes.into_iter().map(|(_, note_on)| SendableMessage::Short(note_on)).collect()
}
