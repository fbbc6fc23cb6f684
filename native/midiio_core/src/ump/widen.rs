//! MIDI 1.0 channel voice to MIDI 2.0, for the 16 channels of one group.
//!
//! Bank select and RPN/NRPN are several controllers in MIDI 1.0 and one message in MIDI 2.0,
//! so their parts are held until the message is known.

use super::packet::{MIDI2_VOICE, Packet};
use super::scale::widen;
use super::voice::Voice;
use crate::controller::Selection;
use crate::message::Message;
use crate::range::join14;
use crate::status::{self, controller as cc};
use crate::wire::Short;

/// Registered parameters below this index hold counts, such as semitones, and not positions in a
/// range. The MIDI 2.0 rules for scaling (M2-115-U) therefore extend their values with zeros.
const FIRST_SCALED_INDEX: u8 = 32;

#[derive(Clone, Copy, Debug, Default)]
struct Channel {
    bank: [u8; 2],
    bank_held: bool,
    selection: Selection,
    data_msb: u8,
    data_held: bool,
}

#[derive(Debug, Default)]
pub(super) struct Widener([Channel; 16]);

impl Widener {
    pub(super) fn feed(&mut self, group: u8, short: Short, emit: &mut impl FnMut(Packet)) {
        if Message::from(&short) == Message::Reset {
            self.deselect_parameters(group, emit);
        }
        let Some(state) =
            status::channel(short.status()).and_then(|number| self.0.get_mut(usize::from(number)))
        else {
            return emit(Packet::from_short(group, short));
        };
        let message = Message::from(&short);
        if !matches!(message, Message::ControlChange { controller: cc::DATA_LSB, .. }) {
            pack(group, state.release_data(short.status() & 0x0F), emit);
        }
        pack(group, state.translate(message), emit);
    }

    /// A data entry that still waits belongs to the old selection, so it is sent first.
    fn deselect_parameters(&mut self, group: u8, emit: &mut impl FnMut(Packet)) {
        for (number, state) in (0..).zip(&mut self.0) {
            pack(group, state.release_data(number), emit);
            state.selection = Selection::default();
        }
    }

    /// Sends a data entry that still waits for its low half, which many devices never send.
    pub(super) fn flush(&mut self, group: u8, channel: u8, emit: &mut impl FnMut(Packet)) {
        let state = self.0.get_mut(usize::from(channel));
        pack(group, state.and_then(|state| state.release_data(channel)), emit);
    }

    pub(super) fn waits_on(&self, channel: u8) -> bool {
        self.0.get(usize::from(channel)).is_some_and(|state| state.data_held)
    }

    pub(super) fn held(&self) -> usize {
        self.0.iter().map(|state| usize::from(state.data_held) + usize::from(state.bank_held)).sum()
    }
}

fn pack(group: u8, voice: Option<Voice>, emit: &mut impl FnMut(Packet)) {
    // Fields that come from a MIDI 1.0 message are always in range.
    if let Some(Ok(body)) = voice.map(Voice::encode) {
        emit(Packet::new(MIDI2_VOICE, group, body));
    }
}

impl Channel {
    fn translate(&mut self, message: Message) -> Option<Voice> {
        let wide16 = |velocity: u8| widen(velocity.into(), 7, 16) as u16;
        let wide32 = |value: u8| widen(value.into(), 7, 32);
        let off = |channel, note, velocity| Voice::NoteOff {
            channel,
            note,
            velocity,
            attribute_type: 0,
            attribute: 0,
        };
        Some(match message {
            Message::NoteOn { channel, note, velocity: 0 } => off(channel, note, 0x8000),
            Message::NoteOff { channel, note, velocity } => off(channel, note, wide16(velocity)),
            Message::NoteOn { channel, note, velocity } => Voice::NoteOn {
                channel,
                note,
                velocity: wide16(velocity),
                attribute_type: 0,
                attribute: 0,
            },
            Message::PolyPressure { channel, note, value } => {
                Voice::PolyPressure { channel, note, value: wide32(value) }
            }
            Message::ControlChange { channel, controller, value } => {
                return self.control(channel, controller, value);
            }
            Message::ProgramChange { channel, program } => {
                let [high, low] = self.bank;
                let bank = std::mem::take(&mut self.bank_held).then(|| join14(low, high));
                Voice::ProgramChange { channel, program, bank }
            }
            Message::ChannelPressure { channel, value } => {
                Voice::ChannelPressure { channel, value: wide32(value) }
            }
            Message::PitchBend { channel, value } => {
                Voice::PitchBend { channel, value: widen(value.into(), 14, 32) }
            }
            _ => return None,
        })
    }

    fn control(&mut self, channel: u8, controller: u8, value: u8) -> Option<Voice> {
        match controller {
            cc::BANK_MSB => (self.bank[0], self.bank_held) = (value, true),
            cc::BANK_LSB => (self.bank[1], self.bank_held) = (value, true),
            _ if self.selection.observe(controller, value) => self.data_msb = 0,
            cc::DATA_MSB if self.selection.parameter().is_some() => {
                (self.data_msb, self.data_held) = (value, true)
            }
            cc::DATA_LSB if self.selection.parameter().is_some() => {
                return self.parameter(channel, value);
            }
            // Data entry with no parameter selected stays a controller, so its value is not lost.
            _ => {
                return Some(Voice::ControlChange {
                    channel,
                    controller,
                    value: widen(value.into(), 7, 32),
                });
            }
        }
        None
    }

    fn release_data(&mut self, channel: u8) -> Option<Voice> {
        if self.data_held { self.parameter(channel, 0) } else { None }
    }

    fn parameter(&mut self, channel: u8, data_lsb: u8) -> Option<Voice> {
        self.data_held = false;
        let [bank, index] = self.selection.parameter()?;
        let data = u32::from(join14(data_lsb, self.data_msb));
        let value = if self.selection.registered && index < FIRST_SCALED_INDEX {
            data << (32 - 14)
        } else {
            widen(data, 14, 32)
        };
        Some(if self.selection.registered {
            Voice::Registered { channel, bank, index, value }
        } else {
            Voice::Assignable { channel, bank, index, value }
        })
    }
}
