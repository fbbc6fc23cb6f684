//! A song as notes, each made of a note-on and the note-off that ends it.
//!
//! A note-off ends the oldest note of its key and channel that is still sounding in its own track.

use std::collections::{HashMap, VecDeque};
use std::num::NonZeroU64;

use super::meta::MetaEvent;
use super::song::{SendableMessage, Song, SongEvent};
use crate::message::Message;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Note {
    /// Counts from 0.
    pub track: usize,
    pub channel: u8,
    pub key: u8,
    pub velocity: u8,
    pub tick: u64,
    /// In ticks. A note with no note-off lasts until the end of its track.
    pub length: u64,
}

/// A note, with the indices of its two events within its track.
struct PairedNote {
    note: Note,
    note_on: usize,
    note_off: Option<usize>,
}

/// All notes of the song, ordered by their ticks and then by their tracks.
pub fn notes(song: &Song) -> Vec<Note> {
    let mut notes = Vec::new();
    for track in 0..song.track_count() {
        notes.extend(pair_notes(song, track).iter().map(|paired| paired.note));
    }
    notes.sort_by_key(|note| note.tick);
    notes
}

/// Moves each note to the nearest multiple of `grid` ticks, and keeps its length. A note that lies
/// halfway moves later. Other events stay, except that a track grows if a note passes its end.
pub fn quantize(song: &mut Song, grid: NonZeroU64) {
    for track in 0..song.track_count() {
        let notes = pair_notes(song, track);
        let last_event = song.track(track).next_back();
        let has_end = matches!(last_event, Some((_, SongEvent::Meta(MetaEvent::EndOfTrack))));
        let Some(events) = song.packed_track_mut(track) else { continue };
        for PairedNote { note, note_on, note_off } in notes {
            let tick = note.tick.saturating_add(grid.get() / 2) / grid * grid.get();
            if let Some(event) = events.get_mut(note_on) {
                event.tick = tick;
            }
            if let Some(event) = note_off.and_then(|index| events.get_mut(index)) {
                event.tick = tick.saturating_add(note.length);
            }
        }
        let last_tick = events.iter().map(|event| event.tick).max().unwrap_or(0);
        if has_end && let Some(end) = events.last_mut() {
            end.tick = last_tick;
        }
    }
    song.sort_tracks();
}

fn pair_notes(song: &Song, track: usize) -> Vec<PairedNote> {
    let end_tick = song.packed_track(track).last().map_or(0, |event| event.tick);
    let mut notes: Vec<PairedNote> = Vec::new();
    // For each channel and key, the positions in `notes` of those that sound, the oldest first.
    let mut sounding: HashMap<(u8, u8), VecDeque<usize>> = HashMap::new();
    for (index, (tick, event)) in song.track(track).enumerate() {
        let SongEvent::Message(SendableMessage::Short(short)) = event else { continue };
        match Message::from(&short) {
            Message::NoteOn { channel, note: key, velocity: velocity @ 1.. } => {
                sounding.entry((channel, key)).or_default().push_back(notes.len());
                let note = Note { track, channel, key, velocity, tick, length: end_tick - tick };
                notes.push(PairedNote { note, note_on: index, note_off: None });
            }
            Message::NoteOn { channel, note: key, .. }
            | Message::NoteOff { channel, note: key, .. } => {
                let oldest = sounding.get_mut(&(channel, key)).and_then(VecDeque::pop_front);
                if let Some(paired) = oldest.and_then(|position| notes.get_mut(position)) {
                    paired.note.length = tick - paired.note.tick;
                    paired.note_off = Some(index);
                }
            }
            _ => {}
        }
    }
    notes
}
