//! Follows a stream of messages to know which notes and pedals it has left on, and makes the
//! messages that end them. One such batch of messages is called a *release*.

use crate::message::Message;
use crate::raw_message::{RawMessage, ShortMessage};
use crate::status::{self, CHANNEL_COUNT, CHANNEL_MASK, controller as cc};
use crate::ump::{Packer, Packet, Protocol, SysexFraming, Ump, narrow};

/// A release sends at most this many note-offs for one key. Some programs never end their notes,
/// for example drum triggers, and a release must stay short for them too.
pub const MAX_NOTE_OFFS: u8 = 4;

const NOTE_COUNT: usize = 128;
/// A pedal is down at this value and above.
const PEDAL_DOWN: u8 = 64;
const BEND_CENTER: u16 = 0x2000;
const FULL_EXPRESSION: u8 = 127;

/// A set of a channel's pedals and controllers, with one bit for each.
type Controls = u16;

const SUSTAIN: Controls = 1 << 0;
const SOSTENUTO: Controls = 1 << 1;
const HOLD_2: Controls = 1 << 2;
const BEND: Controls = 1 << 3;
const MODULATION: Controls = 1 << 4;
const EXPRESSION: Controls = 1 << 5;
const PRESSURE: Controls = 1 << 6;
const PORTAMENTO: Controls = 1 << 7;
const SOFT_PEDAL: Controls = 1 << 8;

/// The controls that keep notes sounding.
const PEDALS: Controls = SUSTAIN | SOSTENUTO | HOLD_2;
const ALL_CONTROLS: Controls = Controls::MAX;
/// The controls that the message Reset All Controllers resets.
const RESETTABLE: Controls = ALL_CONTROLS & !HOLD_2;

/// Each control of a channel, with the message that puts it back to rest.
const fn resting_messages(channel: u8) -> [(Controls, ShortMessage); 9] {
    [
        (SUSTAIN, ShortMessage::control_change(channel, cc::SUSTAIN, 0)),
        (SOSTENUTO, ShortMessage::control_change(channel, cc::SOSTENUTO, 0)),
        (HOLD_2, ShortMessage::control_change(channel, cc::HOLD_2, 0)),
        (BEND, centered_bend(channel)),
        (MODULATION, ShortMessage::control_change(channel, cc::MODULATION, 0)),
        (EXPRESSION, ShortMessage::control_change(channel, cc::EXPRESSION, FULL_EXPRESSION)),
        (PRESSURE, ShortMessage::new_unchecked([status::CHANNEL_PRESSURE | channel, 0, 0])),
        (PORTAMENTO, ShortMessage::control_change(channel, cc::PORTAMENTO, 0)),
        (SOFT_PEDAL, ShortMessage::control_change(channel, cc::SOFT_PEDAL, 0)),
    ]
}

const fn centered_bend(channel: u8) -> ShortMessage {
    ShortMessage::new_unchecked([status::PITCH_BEND | channel, 0, (BEND_CENTER >> 7) as u8])
}

/// Numbers every channel that a port can have. The first 16 are those of a byte stream. Then each
/// UMP group has 16 for each protocol (MIDI 1.0 and 2.0), because a note is ended in the protocol
/// that began it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct ChannelId(usize);

impl ChannelId {
    const FIRST_OF_BYTE_STREAM: Self = Self(0);

    const fn first_of_group(group: u8, protocol: Protocol) -> Self {
        Self(
            CHANNEL_COUNT * (1 + 2 * group as usize + matches!(protocol, Protocol::Midi2) as usize),
        )
    }

    const fn plus(self, channel: u8) -> Self {
        Self(self.0 + channel as usize)
    }

    const fn number(self) -> u8 {
        (self.0 % CHANNEL_COUNT) as u8
    }

    /// The group and protocol, or `None` for a byte stream's channel.
    fn group_and_protocol(self) -> Option<(u8, Protocol)> {
        let block = (self.0 / CHANNEL_COUNT).checked_sub(1)?;
        let protocol = if block % 2 == 0 { Protocol::Midi1 } else { Protocol::Midi2 };
        Some(((block / 2) as u8, protocol))
    }

    /// This channel and, on packets, the same one in the other protocol. A receiver treats the two
    /// as one channel.
    #[inline]
    fn both_protocols(self) -> impl Iterator<Item = Self> {
        // After the byte stream's block, the blocks of 16 come in pairs. The XOR swaps a pair.
        let other = self
            .0
            .checked_sub(CHANNEL_COUNT)
            .map(|index| Self(CHANNEL_COUNT + (index ^ CHANNEL_COUNT)));
        std::iter::once(self).chain(other)
    }
}

/// What a message does to the state of a channel.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Effect {
    None,
    NoteOn(ChannelId, u8),
    NoteOff(ChannelId, u8),
    AllNotesOff(ChannelId),
    /// The controls leave their resting position.
    Move(ChannelId, Controls),
    /// The controls return to their resting position.
    Rest(ChannelId, Controls),
    /// A System Reset, which affects the 16 channels that start with this one.
    Reset(ChannelId),
}

impl Effect {
    #[inline(always)]
    pub(crate) fn of(message: &RawMessage) -> Self {
        match message {
            RawMessage::Short(short) => Self::of_short(ChannelId::FIRST_OF_BYTE_STREAM, short),
            RawMessage::Packet(packet) => Self::of_packet(packet),
            RawMessage::SysEx(_) | RawMessage::SysexPackets(_) => Self::None,
        }
    }

    #[cold]
    fn of_packet(packet: &Packet) -> Self {
        match Ump::decode(packet) {
            Ump::Midi1 { group, message } => {
                Self::of_short(ChannelId::first_of_group(group, Protocol::Midi1), &message)
            }
            Ump::Midi2 { group, message } => {
                // `narrow` translates to MIDI 1.0. Only bank selects and parameters become several
                // messages, and none of those has an effect, so the last message is enough.
                let mut last = None;
                narrow(message, &mut |short| last = short.ok());
                let first = ChannelId::first_of_group(group, Protocol::Midi2);
                last.map_or(Self::None, |short| Self::of_short(first, &short))
            }
            Ump::SysEx { .. } | Ump::Raw(_) => Self::None,
        }
    }

    /// `first` is channel 0 of the byte stream or group that carried the message.
    #[inline(always)]
    fn of_short(first: ChannelId, short: &ShortMessage) -> Self {
        let id = first.plus(short.status() & CHANNEL_MASK);
        match Message::from(short) {
            Message::NoteOn { note, velocity: 1.., .. } => Self::NoteOn(id, note),
            Message::NoteOn { note, .. } | Message::NoteOff { note, .. } => Self::NoteOff(id, note),
            Message::ControlChange { controller, value, .. } => {
                Self::of_controller(id, controller, value)
            }
            Message::PitchBend { value, .. } => Self::position(id, BEND, value == BEND_CENTER),
            Message::ChannelPressure { value, .. } => Self::position(id, PRESSURE, value == 0),
            Message::Reset => Self::Reset(first),
            _ => Self::None,
        }
    }

    fn of_controller(id: ChannelId, controller: u8, value: u8) -> Self {
        match controller {
            cc::SUSTAIN => Self::position(id, SUSTAIN, value < PEDAL_DOWN),
            cc::SOSTENUTO => Self::position(id, SOSTENUTO, value < PEDAL_DOWN),
            cc::HOLD_2 => Self::position(id, HOLD_2, value < PEDAL_DOWN),
            cc::MODULATION => Self::position(id, MODULATION, value == 0),
            cc::EXPRESSION => Self::position(id, EXPRESSION, value == FULL_EXPRESSION),
            cc::PORTAMENTO => Self::position(id, PORTAMENTO, value == 0),
            cc::SOFT_PEDAL => Self::position(id, SOFT_PEDAL, value == 0),
            // Resetting the MSB is enough to undo this, because a receiver then clears the LSB.
            cc::MODULATION_LSB if value > 0 => Self::Move(id, MODULATION),
            cc::RESET_CONTROLLERS => Self::Rest(id, RESETTABLE),
            // The mode messages above All Notes Off end all notes too.
            cc::ALL_SOUND_OFF | cc::ALL_NOTES_OFF.. => Self::AllNotesOff(id),
            _ => Self::None,
        }
    }

    const fn position(id: ChannelId, control: Controls, at_rest: bool) -> Self {
        if at_rest { Self::Rest(id, control) } else { Self::Move(id, control) }
    }
}

/// Whether it is a note-on that starts a note. In MIDI 1.0, one of velocity 0 ends a note instead.
pub fn starts_note(message: &RawMessage) -> bool {
    matches!(Effect::of(message), Effect::NoteOn(..))
}

/// Identifies what a message ends. It is equal for two messages that end the same notes or pedals.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct NoteEnding(Effect);

impl NoteEnding {
    /// Returns `None` if the message can end no note and no pedal.
    pub fn of(message: &RawMessage) -> Option<Self> {
        match Effect::of(message) {
            effect @ (Effect::NoteOff(..) | Effect::AllNotesOff(_)) => Some(Self(effect)),
            effect @ Effect::Rest(_, controls) if controls & PEDALS != 0 => Some(Self(effect)),
            _ => None,
        }
    }
}

#[derive(Clone, Debug)]
struct ChannelState {
    /// For each key, how many more note-ons than note-offs it has had, up to 255.
    notes: [u8; NOTE_COUNT],
    /// The controls that are not at rest.
    moved: Controls,
}

impl ChannelState {
    const AT_REST: Self = Self { notes: [0; NOTE_COUNT], moved: 0 };
}

/// The notes, pedals and controllers that one sender has left on.
///
/// Pass every message that is written to [`Self::observe`]. [`Self::releases`] then returns the
/// messages that leave the receiver silent. Note-ons are counted for each key, because many synths
/// start a voice for each one and end only one voice at each note-off.
#[derive(Clone, Debug)]
pub struct SoundingNotes {
    /// Indexed by [`ChannelId`]. Only channels that have been played on take memory.
    channels: Vec<Option<Box<ChannelState>>>,
    /// The controls that `observe` follows.
    followed: Controls,
}

impl Default for SoundingNotes {
    /// Follows notes, and the pedals sustain, sostenuto and hold 2.
    fn default() -> Self {
        Self { channels: Vec::new(), followed: PEDALS }
    }
}

impl SoundingNotes {
    /// Also follows pitch bend, modulation, expression, channel pressure, the portamento switch and
    /// the soft pedal.
    pub const fn with_controllers() -> Self {
        Self { channels: Vec::new(), followed: ALL_CONTROLS }
    }

    #[inline(always)]
    pub fn observe(&mut self, message: &RawMessage) {
        match Effect::of(message) {
            Effect::NoteOn(id, note) => {
                let channel = self.channel_or_new(id);
                if let Some(count) =
                    channel.and_then(|state| state.notes.get_mut(usize::from(note)))
                {
                    *count = count.saturating_add(1);
                }
            }
            Effect::Move(id, controls) => {
                if controls & self.followed != 0
                    && let Some(channel) = self.channel_or_new(id)
                {
                    channel.moved |= controls;
                }
            }
            ending => self.end(ending),
        }
    }

    /// Like [`Self::observe`], but ignores note-ons and controls that leave their resting position.
    #[inline(always)]
    pub fn observe_ending(&mut self, message: &RawMessage) {
        if !self.channels.is_empty() {
            self.end(Effect::of(message));
        }
    }

    #[inline(always)]
    fn end(&mut self, effect: Effect) {
        match effect {
            Effect::None | Effect::NoteOn(..) | Effect::Move(..) => {}
            Effect::NoteOff(id, note) => self.end_one_note(id, note),
            Effect::AllNotesOff(id) => {
                self.edit_both_protocols(id, |state| state.notes = [0; NOTE_COUNT])
            }
            Effect::Rest(id, controls) => {
                self.edit_both_protocols(id, |state| state.moved &= !controls)
            }
            Effect::Reset(first) => {
                for channel in 0..CHANNEL_COUNT as u8 {
                    self.edit_both_protocols(first.plus(channel), |state| {
                        *state = ChannelState::AT_REST
                    });
                }
            }
        }
    }

    #[inline]
    fn end_one_note(&mut self, id: ChannelId, note: u8) {
        for id in id.both_protocols() {
            let count =
                self.channel_mut(id).and_then(|state| state.notes.get_mut(usize::from(note)));
            if let Some(count @ 1..) = count {
                *count -= 1;
                return;
            }
        }
    }

    /// Whether the message would end a note or a pedal that is on.
    pub fn is_ended_by(&self, message: &RawMessage) -> bool {
        let states = |id: ChannelId| id.both_protocols().filter_map(|id| self.channel(id));
        match Effect::of(message) {
            Effect::NoteOff(id, note) => states(id)
                .any(|state| state.notes.get(usize::from(note)).is_some_and(|&count| count > 0)),
            Effect::AllNotesOff(id) => states(id).any(|state| state.notes != [0; NOTE_COUNT]),
            Effect::Rest(id, controls) => {
                states(id).any(|state| state.moved & controls & PEDALS != 0)
            }
            _ => false,
        }
    }

    /// Returns everything that is on, and leaves `self` empty.
    pub fn take(&mut self) -> Self {
        Self { channels: std::mem::take(&mut self.channels), followed: self.followed }
    }

    /// Like [`Self::take`], but only for notes and the pedals that hold them. The other controls
    /// stay in `self`.
    pub fn take_notes_and_pedals(&mut self) -> Self {
        let mut taken = self.clone();
        for channel in taken.channels.iter_mut().flatten() {
            channel.moved &= PEDALS;
        }
        self.remove(&taken);
        taken
    }

    /// Adds what another sender has left on. The counts of a key add up.
    pub fn add(&mut self, other: &Self) {
        self.combine(other, u8::saturating_add);
    }

    /// Like [`Self::add`], but adds no more for a key than the note-offs that
    /// [`Self::releases`] sends for it.
    pub fn add_released(&mut self, released: &Self) {
        self.combine(released, |ours, theirs| ours.saturating_add(theirs.min(MAX_NOTE_OFFS)));
    }

    /// Adds a record that may count the same note-ons as this one. On the channels that `other` has
    /// played on, each key keeps the larger of its two counts, up to [`MAX_NOTE_OFFS`].
    pub fn merge(&mut self, other: &Self) {
        self.combine(other, |ours, theirs| ours.max(theirs).min(MAX_NOTE_OFFS));
    }

    fn combine(&mut self, other: &Self, combine_counts: impl Fn(u8, u8) -> u8) {
        for (id, theirs) in other.played_channels() {
            if let Some(ours) = self.channel_or_new(id) {
                ours.moved |= theirs.moved;
                for (count, &their_count) in ours.notes.iter_mut().zip(&theirs.notes) {
                    *count = combine_counts(*count, their_count);
                }
            }
        }
    }

    /// Forgets each key and control that `other` has on too, so that a release spares them.
    pub fn remove(&mut self, other: &Self) {
        for (id, theirs) in other.played_channels() {
            self.edit_both_protocols(id, |ours| {
                ours.moved &= !theirs.moved;
                for (count, &their_count) in ours.notes.iter_mut().zip(&theirs.notes) {
                    *count = if their_count > 0 { 0 } else { *count };
                }
            });
        }
    }

    /// The channel and number of each note that is on, in ascending order. A note that is on in
    /// several UMP groups is listed once.
    pub fn notes(&self) -> Vec<(u8, u8)> {
        let mut is_on = [[false; NOTE_COUNT]; CHANNEL_COUNT];
        for (id, state) in self.played_channels() {
            if let Some(keys) = is_on.get_mut(usize::from(id.number())) {
                for (key, &count) in keys.iter_mut().zip(&state.notes) {
                    *key |= count > 0;
                }
            }
        }
        let mut notes = Vec::new();
        for (channel, keys) in (0..).zip(&is_on) {
            notes.extend((0..).zip(keys).filter(|(_, on)| **on).map(|(note, _)| (channel, note)));
        }
        notes
    }

    /// The messages that end everything that is on. Each channel gets its note-offs first, and
    /// then has its pedals and controllers put back to rest.
    pub fn releases(&self) -> Vec<RawMessage> {
        let mut releases = Vec::new();
        for (id, state) in self.played_channels() {
            let note_offs = (0..).zip(&state.notes).flat_map(|(note, &count)| {
                let note_off =
                    ShortMessage::new_unchecked([status::NOTE_OFF | id.number(), note, 0]);
                std::iter::repeat_n(note_off, count.min(MAX_NOTE_OFFS).into())
            });
            let resets = resting_messages(id.number())
                .into_iter()
                .filter(|(control, _)| state.moved & control != 0)
                .map(|(_, message)| message);
            let messages = note_offs.chain(resets);
            match id.group_and_protocol() {
                None => releases.extend(messages.map(RawMessage::Short)),
                Some((group, protocol)) => {
                    let mut packer = Packer::new(group, protocol, SysexFraming::Standard);
                    for message in messages {
                        packer.pack_short(message, &mut |packet| {
                            releases.push(RawMessage::Packet(packet))
                        });
                    }
                }
            }
        }
        releases
    }

    fn played_channels(&self) -> impl Iterator<Item = (ChannelId, &ChannelState)> {
        let numbered = self.channels.iter().enumerate();
        numbered.filter_map(|(index, state)| Some((ChannelId(index), state.as_deref()?)))
    }

    fn channel(&self, id: ChannelId) -> Option<&ChannelState> {
        self.channels.get(id.0)?.as_deref()
    }

    #[inline(always)]
    fn channel_mut(&mut self, id: ChannelId) -> Option<&mut ChannelState> {
        self.channels.get_mut(id.0)?.as_deref_mut()
    }

    /// Never returns `None`. The option only avoids an index that could panic.
    #[inline(always)]
    fn channel_or_new(&mut self, id: ChannelId) -> Option<&mut ChannelState> {
        if id.0 >= self.channels.len() {
            self.channels.resize(id.0 + 1, None);
        }
        Some(self.channels.get_mut(id.0)?.get_or_insert_with(|| Box::new(ChannelState::AT_REST)))
    }

    fn edit_both_protocols(&mut self, id: ChannelId, edit: impl Fn(&mut ChannelState)) {
        for id in id.both_protocols() {
            if let Some(channel) = self.channel_mut(id) {
                edit(channel);
            }
        }
    }
}

/// The messages that silence all 16 channels, whoever played on them, and centre their pitch bend.
pub fn silence() -> impl Iterator<Item = ShortMessage> {
    let zero = |channel, controller| ShortMessage::control_change(channel, controller, 0);
    let channels = 0..CHANNEL_COUNT as u8;
    let first_pass = channels.clone().flat_map(move |channel| {
        [cc::SUSTAIN, cc::ALL_SOUND_OFF, cc::ALL_NOTES_OFF].map(|number| zero(channel, number))
    });
    let second_pass = channels.flat_map(move |channel| {
        [zero(channel, cc::SOSTENUTO), zero(channel, cc::HOLD_2), centered_bend(channel)]
    });
    first_pass.chain(second_pass)
}
