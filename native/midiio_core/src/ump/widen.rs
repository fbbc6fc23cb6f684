//! Translates MIDI 1.0 channel voice messages to MIDI 2.0, which *widens* their values.
//!
//! A bank select with its program change, or a parameter with its value, takes several messages in
//! MIDI 1.0 and one in MIDI 2.0. The earlier messages are therefore held until the last arrives.

use super::packet::{MIDI2_VOICE, Packet};
use super::scale::scale_up;
use super::voice::Midi2Voice;
use crate::controller::ParameterSelection;
use crate::message::Message;
use crate::range::join14;
use crate::short_message::ShortMessage;
use crate::status::{self, CHANNEL_COUNT, controller as cc};

/// Registered parameters whose index (the LSB of their number) is below this hold counts, such as
/// semitones, and not positions in a range. The MIDI 2.0 rules for scaling (M2-115-U) therefore
/// extend their values with zeros.
const FIRST_SCALED_INDEX: u8 = 32;

/// The velocity of the note-off that replaces a note-on with velocity 0. It is the center of the
/// range, which corresponds to MIDI 1.0's default velocity of 64.
const DEFAULT_NOTE_OFF_VELOCITY: u16 = 0x8000;

/// Widens the messages of one group's 16 channels. A [`Packer`](super::Packer) uses it when its
/// protocol is MIDI 2.0.
#[derive(Debug, Default)]
pub(super) struct Widener([ChannelWidener; CHANNEL_COUNT]);

impl Widener {
    /// Emits the packets that `short` completes. A system message goes into a packet unchanged.
    pub(super) fn feed(&mut self, group: u8, short: ShortMessage, emit: &mut impl FnMut(Packet)) {
        let message = Message::from(&short);
        if message == Message::Reset {
            self.deselect_parameters(group, emit);
        }
        if let Some(channel) = status::channel(short.status())
            && let Some(state) = self.0.get_mut(usize::from(channel))
        {
            if !matches!(message, Message::ControlChange { controller: cc::DATA_LSB, .. }) {
                emit_voice(group, state.flush_data_entry(channel), emit);
            }
            emit_voice(group, state.translate(message), emit);
        } else {
            emit(Packet::from_short(group, short));
        }
    }

    /// A pending data entry belongs to the old selection, so it is emitted first.
    fn deselect_parameters(&mut self, group: u8, emit: &mut impl FnMut(Packet)) {
        for (channel, state) in (0..).zip(&mut self.0) {
            emit_voice(group, state.flush_data_entry(channel), emit);
            state.selection = ParameterSelection::default();
        }
    }

    /// Emits a data entry that is still waiting for its LSB, which many devices never send.
    pub(super) fn flush(&mut self, group: u8, channel: u8, emit: &mut impl FnMut(Packet)) {
        if let Some(state) = self.0.get_mut(usize::from(channel)) {
            emit_voice(group, state.flush_data_entry(channel), emit);
        }
    }

    pub(super) fn awaits_data_lsb(&self, channel: u8) -> bool {
        self.0.get(usize::from(channel)).is_some_and(|state| state.data_pending)
    }

    /// How many bank selects and data entries are held.
    pub(super) fn pending_count(&self) -> usize {
        self.0.iter().map(ChannelWidener::pending_count).sum()
    }
}

fn emit_voice(group: u8, voice: Option<Midi2Voice>, emit: &mut impl FnMut(Packet)) {
    // Encoding cannot fail, because fields that come from a MIDI 1.0 message are always in range.
    if let Some(voice) = voice
        && let Ok(body) = voice.encode()
    {
        emit(Packet::new(MIDI2_VOICE, group, body));
    }
}

/// What one channel remembers between messages.
#[derive(Clone, Copy, Debug, Default)]
struct ChannelWidener {
    bank_msb: u8,
    bank_lsb: u8,
    /// Whether a bank select is waiting for its program change.
    bank_pending: bool,
    selection: ParameterSelection,
    data_msb: u8,
    /// Whether `data_msb` is waiting for its LSB.
    data_pending: bool,
}

impl ChannelWidener {
    /// Returns `None` if the message only changes the channel's state.
    fn translate(&mut self, message: Message) -> Option<Midi2Voice> {
        let to_16_bits = |velocity: u8| scale_up(velocity.into(), 7, 16) as u16;
        let to_32_bits = |value: u8| scale_up(value.into(), 7, 32);
        let note_off = |channel, note, velocity| Midi2Voice::NoteOff {
            channel,
            note,
            velocity,
            attribute_type: 0,
            attribute: 0,
        };
        Some(match message {
            Message::NoteOn { channel, note, velocity: 0 } => {
                note_off(channel, note, DEFAULT_NOTE_OFF_VELOCITY)
            }
            Message::NoteOff { channel, note, velocity } => {
                note_off(channel, note, to_16_bits(velocity))
            }
            Message::NoteOn { channel, note, velocity } => Midi2Voice::NoteOn {
                channel,
                note,
                velocity: to_16_bits(velocity),
                attribute_type: 0,
                attribute: 0,
            },
            Message::PolyPressure { channel, note, value } => {
                Midi2Voice::PolyPressure { channel, note, value: to_32_bits(value) }
            }
            Message::ControlChange { channel, controller, value } => {
                return self.translate_controller(channel, controller, value);
            }
            Message::ProgramChange { channel, program } => {
                let bank = self.bank_pending.then(|| join14(self.bank_lsb, self.bank_msb));
                self.bank_pending = false;
                Midi2Voice::ProgramChange { channel, program, bank }
            }
            Message::ChannelPressure { channel, value } => {
                Midi2Voice::ChannelPressure { channel, value: to_32_bits(value) }
            }
            Message::PitchBend { channel, value } => {
                Midi2Voice::PitchBend { channel, value: scale_up(value.into(), 14, 32) }
            }
            _ => return None,
        })
    }

    fn translate_controller(
        &mut self,
        channel: u8,
        controller: u8,
        value: u8,
    ) -> Option<Midi2Voice> {
        if self.selection.observe(controller, value) {
            // The MSB of the previous parameter must not be joined with an LSB for this one.
            self.data_msb = 0;
            return None;
        }
        match controller {
            cc::BANK_MSB => {
                self.bank_msb = value;
                self.bank_pending = true;
                None
            }
            cc::BANK_LSB => {
                self.bank_lsb = value;
                self.bank_pending = true;
                None
            }
            cc::DATA_MSB if self.selection.parameter().is_some() => {
                self.data_msb = value;
                self.data_pending = true;
                None
            }
            cc::DATA_LSB if self.selection.parameter().is_some() => {
                self.finish_data_entry(channel, value)
            }
            // Data entry with no parameter selected stays a controller, so its value is not lost.
            _ => {
                let value = scale_up(value.into(), 7, 32);
                Some(Midi2Voice::ControlChange { channel, controller, value })
            }
        }
    }

    /// Finishes a pending data entry with an LSB of 0.
    fn flush_data_entry(&mut self, channel: u8) -> Option<Midi2Voice> {
        if self.data_pending { self.finish_data_entry(channel, 0) } else { None }
    }

    fn finish_data_entry(&mut self, channel: u8, data_lsb: u8) -> Option<Midi2Voice> {
        self.data_pending = false;
        let [bank, index] = self.selection.parameter()?;
        let data = u32::from(join14(data_lsb, self.data_msb));
        let value = if self.selection.registered && index < FIRST_SCALED_INDEX {
            data << (32 - 14)
        } else {
            scale_up(data, 14, 32)
        };
        Some(if self.selection.registered {
            Midi2Voice::Registered { channel, bank, index, value }
        } else {
            Midi2Voice::Assignable { channel, bank, index, value }
        })
    }

    fn pending_count(&self) -> usize {
        usize::from(self.data_pending) + usize::from(self.bank_pending)
    }
}
