//! A model of a synth that starts a voice for each note-on. It checks the engine's releases.

use midiio_core::sounding::MAX_NOTE_OFFS;

/// The model's number for a track. The output itself is 0.
pub type TrackNumber = usize;

/// A call of `cancel` or `close_track`. Later ones are greater.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ReleaseCall {
    pub number: usize,
    /// Whether it was a `cancel` of the whole output.
    pub reaches_all: bool,
}

/// Where a note-on or a note-off comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NoteOrigin {
    pub track: TrackNumber,
    /// The first release of that track that was called after the message had been accepted.
    pub release: Option<ReleaseCall>,
}

#[derive(Debug)]
struct SynthVoice {
    key: u8,
    origin: NoteOrigin,
    /// Its track has ended it, but this synth missed the note-off.
    is_stuck: bool,
    /// Its release was allowed to leave it sounding.
    is_excused: bool,
}

#[derive(Default)]
pub struct Synth {
    voices: Vec<SynthVoice>,
    /// After a note-off has gone astray, the engine may send more of them than there are voices.
    has_lost_a_note_off: bool,
}

impl Synth {
    pub fn note_on(&mut self, key: u8, origin: NoteOrigin) {
        self.voices.push(SynthVoice { key, origin, is_stuck: false, is_excused: false });
        self.excuse_shared_keys();
    }

    /// A note-off that the track sent itself.
    pub fn note_off(&mut self, key: u8, origin: NoteOrigin, was_received: bool) {
        let is_own = |voice: &SynthVoice| voice.key == key && voice.origin == origin;
        let playing = self.voices.iter().position(|voice| is_own(voice) && !voice.is_stuck);
        if was_received {
            // One note-off that arrives is all that is promised for those that were missed.
            self.voices.retain(|voice| !(is_own(voice) && voice.is_stuck));
            if let Some(index) = self.voices.iter().position(is_own) {
                self.voices.remove(index);
            }
        } else if let Some(index) = playing {
            self.voices[index].is_stuck = true;
        }
    }

    pub fn lose_a_note_off(&mut self) {
        self.has_lost_a_note_off = true;
    }

    pub fn call_release(&mut self, track: TrackNumber, release: ReleaseCall) {
        for voice in &mut self.voices {
            if release.reaches_all || voice.origin.track == track {
                voice.origin.release.get_or_insert(release);
            }
        }
        self.excuse_shared_keys();
    }

    /// A track's release spares a key that another track holds, until that one is released too.
    fn excuse_shared_keys(&mut self) {
        for index in 0..self.voices.len() {
            let SynthVoice { key, origin, .. } = self.voices[index];
            let Some(release) = origin.release.filter(|release| !release.reaches_all) else {
                continue;
            };
            self.voices[index].is_excused |= self.voices.iter().any(|other| {
                let is_held = other.origin.release.is_none_or(|theirs| theirs > release);
                other.key == key && other.origin.track != origin.track && !other.is_stuck && is_held
            });
        }
    }

    /// A note-off that the engine made for a release.
    pub fn releasing_note_off(&mut self, key: u8, was_received: bool) {
        let held = |voice: &&SynthVoice| {
            voice.key == key && voice.origin.release.is_none() && !voice.is_stuck
        };
        let held = self.voices.iter().find(held);
        assert!(held.is_none(), "a release ended a note that is still held: {held:?}");
        let has_voice = self.voices.iter().any(|voice| voice.key == key);
        assert!(
            has_voice || self.has_lost_a_note_off,
            "a release ended key {key}, which is silent"
        );

        let is_released = |voice: &SynthVoice| voice.key == key && voice.origin.release.is_some();
        if was_received {
            self.voices.retain(|voice| !(is_released(voice) && voice.is_stuck));
        }
        let owed = self.voices.iter_mut().filter(|voice| is_released(voice) && !voice.is_excused);
        // A note-off that went astray is repeated only by another release, and a release sends a
        // limited number.
        let promised = if was_received { MAX_NOTE_OFFS.into() } else { 0 };
        owed.skip(promised).for_each(|voice| voice.is_excused = true);
        if was_received {
            let released = self.voices.iter().enumerate().filter(|(_, voice)| is_released(voice));
            if let Some((index, _)) = released.min_by_key(|(_, voice)| voice.is_excused) {
                self.voices.remove(index);
            }
        }
    }

    /// Call this when the queue is empty, so that every release has been carried out.
    pub fn assert_released_notes_are_silent(&self) {
        let is_hanging = |voice: &&SynthVoice| voice.origin.release.is_some() && !voice.is_excused;
        let hanging = self.voices.iter().find(is_hanging);
        assert!(hanging.is_none(), "a note sounds after its release: {hanging:?}");
    }
}
