//! The notes and sustain pedals that a stream of messages has left on.

use crate::message::Message;
use crate::status::controller::{ALL_NOTES_OFF, ALL_SOUND_OFF, RESET_CONTROLLERS, SUSTAIN};
use crate::wire::Short;

#[derive(Clone, Copy, Debug, Default)]
struct Channel {
    notes: u128,
    sustained: bool,
}

#[derive(Debug, Default)]
pub struct Sounding([Channel; 16]);

impl Sounding {
    #[inline]
    pub fn observe(&mut self, short: Short) {
        let Some(channel) = self.0.get_mut(usize::from(short.status() & 0x0F)) else { return };
        match Message::from(&short) {
            Message::NoteOn { note, velocity: 1.., .. } => channel.notes |= 1 << note,
            Message::NoteOn { note, .. } | Message::NoteOff { note, .. } => {
                channel.notes &= !(1 << note)
            }
            Message::ControlChange { controller, value, .. } => match controller {
                SUSTAIN => channel.sustained = value >= 64,
                RESET_CONTROLLERS => channel.sustained = false,
                // The mode changes above 123 end all notes too.
                ALL_SOUND_OFF | ALL_NOTES_OFF.. => channel.notes = 0,
                _ => {}
            },
            Message::Reset => *self = Self::default(),
            _ => {}
        }
    }

    /// For a message that some receiver missed: it may have started a note, but has ended none.
    pub fn observe_unsure(&mut self, short: Short) {
        let mut started = Self::default();
        started.observe(short);
        for (channel, started) in self.0.iter_mut().zip(started.0) {
            channel.notes |= started.notes;
            channel.sustained |= started.sustained;
        }
    }

    /// A note-off for each note that is on, and a release for each pedal that is down.
    pub fn releases(&self) -> impl Iterator<Item = Short> {
        (0..).zip(self.0).flat_map(|(number, channel)| {
            (0..128)
                .filter(move |note| channel.notes >> note & 1 == 1)
                .map(move |note| Short::trusted([0x80 | number, note, 0]))
                .chain(channel.sustained.then(|| Short::control_change(number, SUSTAIN, 0)))
        })
    }
}

/// Silences all 16 channels, whoever played on them.
pub fn silence() -> impl Iterator<Item = Short> {
    (0..16).flat_map(|channel| {
        [SUSTAIN, ALL_SOUND_OFF, ALL_NOTES_OFF]
            .map(|controller| Short::control_change(channel, controller, 0))
    })
}
