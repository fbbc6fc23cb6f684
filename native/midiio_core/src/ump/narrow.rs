//! MIDI 2.0 channel voice to MIDI 1.0. Low bits are dropped.

use super::voice::Voice;
use crate::loss::Loss;
use crate::status::controller::{BANK_LSB, BANK_MSB};
use crate::wire::Short;

/// `voice` was decoded from a packet, so its fields are in range.
pub(crate) fn narrow(voice: Voice, emit: &mut impl FnMut(Result<Short, Loss>)) {
    let top7 = |value: u32| (value >> 25) as u8;
    let top14 = |value: u32| (value >> 18) as u16;
    let padded = match voice {
        Voice::NoteOff { channel, note, velocity, .. } => {
            [0x80 | channel, note, (velocity >> 9) as u8]
        }
        // Velocity 0 would turn it into a note-off.
        Voice::NoteOn { channel, note, velocity, .. } => {
            [0x90 | channel, note, (velocity >> 9).max(1) as u8]
        }
        Voice::PolyPressure { channel, note, value } => [0xA0 | channel, note, top7(value)],
        Voice::ControlChange { channel, controller, value } => {
            [0xB0 | channel, controller, top7(value)]
        }
        Voice::ProgramChange { channel, program, bank } => {
            if let Some(bank) = bank {
                emit(Ok(Short::control_change(channel, BANK_MSB, (bank >> 7) as u8)));
                emit(Ok(Short::control_change(channel, BANK_LSB, bank as u8)));
            }
            [0xC0 | channel, program, 0]
        }
        Voice::ChannelPressure { channel, value } => [0xD0 | channel, top7(value), 0],
        Voice::PitchBend { channel, value } => {
            [0xE0 | channel, top14(value) as u8 & 0x7F, top7(value)]
        }
        Voice::Registered { channel, bank, index, value }
        | Voice::Assignable { channel, bank, index, value } => {
            let registered = matches!(voice, Voice::Registered { .. });
            return Short::parameter(channel, registered, [bank, index], top14(value))
                .map(Ok)
                .into_iter()
                .for_each(emit);
        }
        Voice::RelativeRegistered { .. }
        | Voice::RelativeAssignable { .. }
        | Voice::PerNoteRegistered { .. }
        | Voice::PerNoteAssignable { .. }
        | Voice::PerNotePitchBend { .. }
        | Voice::PerNoteManagement { .. } => return emit(Err(Loss::Untranslatable)),
    };
    emit(Ok(Short::trusted(padded)));
}
