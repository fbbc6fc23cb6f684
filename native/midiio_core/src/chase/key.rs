//! Numbers the keys of all channels, and says what a message does to their notes.

use std::ops::Range;

use crate::raw_message::{RawMessage, ShortMessage};
use crate::smf::SendableMessage;
use crate::sounding::Effect;
use crate::status::{CHANNEL_COUNT, DATA_MAX, NOTE_ON};

const KEYS_PER_CHANNEL: usize = 128;
pub(super) const KEY_COUNT: usize = CHANNEL_COUNT * KEYS_PER_CHANNEL;

/// One key of one channel.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Key(usize);

impl Key {
    /// Every key, in the order of their positions.
    pub fn all() -> impl Iterator<Item = Self> {
        (0..KEY_COUNT).map(Self)
    }

    pub const fn at(position: usize) -> Self {
        Self(position)
    }

    /// This is less than [`KEY_COUNT`].
    pub const fn position(self) -> usize {
        self.0
    }

    pub const fn note_on(self) -> ShortMessage {
        let (channel, note) = (self.0 / KEYS_PER_CHANNEL, self.0 % KEYS_PER_CHANNEL);
        ShortMessage::new_unchecked([NOTE_ON | channel as u8, note as u8, DATA_MAX])
    }
}

#[derive(Clone, Debug)]
pub(super) enum NoteEffect {
    Start(Key),
    /// Ends one note of the key.
    End(Key),
    /// Ends every note of the keys at these positions.
    EndAll(Range<usize>),
}

impl NoteEffect {
    #[inline]
    pub fn of(message: SendableMessage) -> Option<Self> {
        let SendableMessage::Short(short) = message else { return None };
        let first = usize::from(message.channel().unwrap_or(0)) * KEYS_PER_CHANNEL;
        match Effect::of(&RawMessage::Short(short)) {
            Effect::NoteOn(_, note) => Some(Self::Start(Key(first + usize::from(note)))),
            Effect::NoteOff(_, note) => Some(Self::End(Key(first + usize::from(note)))),
            Effect::AllNotesOff(_) => Some(Self::EndAll(first..first + KEYS_PER_CHANNEL)),
            Effect::Reset(_) => Some(Self::EndAll(0..KEY_COUNT)),
            Effect::None | Effect::Move(..) | Effect::Rest(..) => None,
        }
    }
}
