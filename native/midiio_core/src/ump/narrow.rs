//! Translates MIDI 2.0 channel voice messages to MIDI 1.0.
//!
//! Unlike widening, this needs no state. Values lose their low bits, and note attributes are
//! dropped.

use super::scale::scale_down;
use super::voice::Midi2Voice;
use crate::loss::Loss;
use crate::short_message::ShortMessage;
use crate::status::controller::{BANK_LSB, BANK_MSB};
use crate::status::{self, DATA_MAX};

/// Emits the one to four MIDI 1.0 messages that correspond to `voice`, or a loss if there are none.
///
/// The fields of `voice` must be in range, as they are when it was decoded from a packet.
pub(crate) fn narrow(voice: Midi2Voice, emit: &mut impl FnMut(Result<ShortMessage, Loss>)) {
    let velocity7 = |velocity: u16| scale_down(velocity.into(), 16, 7) as u8;
    let top7 = |value: u32| scale_down(value, 32, 7) as u8;
    let top14 = |value: u32| scale_down(value, 32, 14) as u16;
    let padded = match voice {
        Midi2Voice::NoteOff { channel, note, velocity, .. } => {
            [status::NOTE_OFF | channel, note, velocity7(velocity)]
        }
        // The velocity is at least 1, because in MIDI 1.0 a velocity of 0 means note-off.
        Midi2Voice::NoteOn { channel, note, velocity, .. } => {
            [status::NOTE_ON | channel, note, velocity7(velocity).max(1)]
        }
        Midi2Voice::PolyPressure { channel, note, value } => {
            [status::POLY_PRESSURE | channel, note, top7(value)]
        }
        Midi2Voice::ControlChange { channel, controller, value } => {
            [status::CONTROL_CHANGE | channel, controller, top7(value)]
        }
        Midi2Voice::ProgramChange { channel, program, bank } => {
            if let Some(bank) = bank {
                emit(Ok(ShortMessage::control_change(channel, BANK_MSB, (bank >> 7) as u8)));
                emit(Ok(ShortMessage::control_change(channel, BANK_LSB, bank as u8)));
            }
            [status::PROGRAM_CHANGE | channel, program, 0]
        }
        Midi2Voice::ChannelPressure { channel, value } => {
            [status::CHANNEL_PRESSURE | channel, top7(value), 0]
        }
        Midi2Voice::PitchBend { channel, value } => {
            [status::PITCH_BEND | channel, top14(value) as u8 & DATA_MAX, top7(value)]
        }
        Midi2Voice::Registered { channel, bank, index, value }
        | Midi2Voice::Assignable { channel, bank, index, value } => {
            let registered = matches!(voice, Midi2Voice::Registered { .. });
            for short in ShortMessage::parameter(channel, registered, [bank, index], top14(value)) {
                emit(Ok(short));
            }
            return;
        }
        Midi2Voice::RelativeRegistered { .. }
        | Midi2Voice::RelativeAssignable { .. }
        | Midi2Voice::PerNoteRegistered { .. }
        | Midi2Voice::PerNoteAssignable { .. }
        | Midi2Voice::PerNotePitchBend { .. }
        | Midi2Voice::PerNoteManagement { .. } => return emit(Err(Loss::Untranslatable)),
    };
    emit(Ok(ShortMessage::new_unchecked(padded)));
}
