//! The channel voice messages of the MIDI 2.0 protocol, and their layout in a packet.
//!
//! Such a packet has eight bytes. After the message type and group come an opcode and a channel in
//! one byte, two index bytes whose meaning depends on the opcode, and a 32-bit value.

use crate::range::{OutOfRange, join14, nibble, seven_bits, split14};
use crate::status::{CHANNEL_MASK, DATA_MAX};

/// The high four bits of the packet's second byte. Opcode 7 is undefined.
mod opcode {
    pub const PER_NOTE_REGISTERED: u8 = 0x0;
    pub const PER_NOTE_ASSIGNABLE: u8 = 0x1;
    pub const REGISTERED: u8 = 0x2;
    pub const ASSIGNABLE: u8 = 0x3;
    pub const RELATIVE_REGISTERED: u8 = 0x4;
    pub const RELATIVE_ASSIGNABLE: u8 = 0x5;
    pub const PER_NOTE_PITCH_BEND: u8 = 0x6;
    pub const NOTE_OFF: u8 = 0x8;
    pub const NOTE_ON: u8 = 0x9;
    pub const POLY_PRESSURE: u8 = 0xA;
    pub const CONTROL_CHANGE: u8 = 0xB;
    pub const PROGRAM_CHANGE: u8 = 0xC;
    pub const CHANNEL_PRESSURE: u8 = 0xD;
    pub const PITCH_BEND: u8 = 0xE;
    pub const PER_NOTE_MANAGEMENT: u8 = 0xF;
}

/// The flag of a program change that says that its bank is to be used.
const BANK_VALID: u8 = 1 << 0;

// The flags of a per-note management message.
const RESET_FLAG: u8 = 1 << 0;
const DETACH_FLAG: u8 = 1 << 1;

/// A MIDI 2.0 channel voice message.
///
/// `Registered` and `Assignable` controllers correspond to the RPNs and NRPNs of MIDI 1.0. The
/// relative and per-note messages have no MIDI 1.0 equivalent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Midi2Voice {
    NoteOff {
        channel: u8,
        note: u8,
        velocity: u16,
        attribute_type: u8,
        attribute: u16,
    },
    NoteOn {
        channel: u8,
        note: u8,
        velocity: u16,
        attribute_type: u8,
        attribute: u16,
    },
    PolyPressure {
        channel: u8,
        note: u8,
        value: u32,
    },
    ControlChange {
        channel: u8,
        controller: u8,
        value: u32,
    },
    /// The bank has 14 bits.
    ProgramChange {
        channel: u8,
        program: u8,
        bank: Option<u16>,
    },
    ChannelPressure {
        channel: u8,
        value: u32,
    },
    PitchBend {
        channel: u8,
        value: u32,
    },
    Registered {
        channel: u8,
        bank: u8,
        index: u8,
        value: u32,
    },
    Assignable {
        channel: u8,
        bank: u8,
        index: u8,
        value: u32,
    },
    RelativeRegistered {
        channel: u8,
        bank: u8,
        index: u8,
        change: i32,
    },
    RelativeAssignable {
        channel: u8,
        bank: u8,
        index: u8,
        change: i32,
    },
    PerNoteRegistered {
        channel: u8,
        note: u8,
        index: u8,
        value: u32,
    },
    PerNoteAssignable {
        channel: u8,
        note: u8,
        index: u8,
        value: u32,
    },
    PerNotePitchBend {
        channel: u8,
        note: u8,
        value: u32,
    },
    PerNoteManagement {
        channel: u8,
        note: u8,
        detach: bool,
        reset: bool,
    },
}

impl Midi2Voice {
    /// Decodes a packet without its first byte, ignoring reserved bits. Returns `None` if the
    /// opcode is undefined.
    pub(super) fn decode(body: [u8; 7]) -> Option<Self> {
        let [status, first, second, data @ ..] = body;
        let (channel, value) = (status & CHANNEL_MASK, u32::from_be_bytes(data));
        // These are all the readings of the fields. Each opcode uses those that apply to it.
        let (note, bank, index) = (first & DATA_MAX, first & DATA_MAX, second & DATA_MAX);
        let (velocity, attribute_type, attribute) = ((value >> 16) as u16, second, value as u16);
        Some(match status >> 4 {
            opcode::PER_NOTE_REGISTERED => {
                Self::PerNoteRegistered { channel, note, index: second, value }
            }
            opcode::PER_NOTE_ASSIGNABLE => {
                Self::PerNoteAssignable { channel, note, index: second, value }
            }
            opcode::REGISTERED => Self::Registered { channel, bank, index, value },
            opcode::ASSIGNABLE => Self::Assignable { channel, bank, index, value },
            opcode::RELATIVE_REGISTERED => {
                Self::RelativeRegistered { channel, bank, index, change: value as i32 }
            }
            opcode::RELATIVE_ASSIGNABLE => {
                Self::RelativeAssignable { channel, bank, index, change: value as i32 }
            }
            opcode::PER_NOTE_PITCH_BEND => Self::PerNotePitchBend { channel, note, value },
            opcode::NOTE_OFF => {
                Self::NoteOff { channel, note, velocity, attribute_type, attribute }
            }
            opcode::NOTE_ON => Self::NoteOn { channel, note, velocity, attribute_type, attribute },
            opcode::POLY_PRESSURE => Self::PolyPressure { channel, note, value },
            opcode::CONTROL_CHANGE => {
                Self::ControlChange { channel, controller: first & DATA_MAX, value }
            }
            opcode::PROGRAM_CHANGE => {
                let [program, _, high, low] = data.map(|byte| byte & DATA_MAX);
                Self::ProgramChange {
                    channel,
                    program,
                    bank: (second & BANK_VALID != 0).then(|| join14(low, high)),
                }
            }
            opcode::CHANNEL_PRESSURE => Self::ChannelPressure { channel, value },
            opcode::PITCH_BEND => Self::PitchBend { channel, value },
            opcode::PER_NOTE_MANAGEMENT => Self::PerNoteManagement {
                channel,
                note,
                detach: second & DETACH_FLAG != 0,
                reset: second & RESET_FLAG != 0,
            },
            _ => return None,
        })
    }

    /// Returns the packet without its first byte.
    pub(super) fn encode(self) -> Result<[u8; 7], OutOfRange> {
        let with_note = |note, second| Ok([seven_bits("the note", note)?, second]);
        let address =
            |bank, index| Ok([seven_bits("the bank", bank)?, seven_bits("the index", index)?]);
        let join16 = |high: u16, low: u16| u32::from(high) << 16 | u32::from(low);
        let flag = |bit: u8, is_set: bool| if is_set { bit } else { 0 };
        let (opcode, channel, [first, second], value) = match self {
            Self::PerNoteRegistered { channel, note, index, value } => {
                (opcode::PER_NOTE_REGISTERED, channel, with_note(note, index)?, value)
            }
            Self::PerNoteAssignable { channel, note, index, value } => {
                (opcode::PER_NOTE_ASSIGNABLE, channel, with_note(note, index)?, value)
            }
            Self::Registered { channel, bank, index, value } => {
                (opcode::REGISTERED, channel, address(bank, index)?, value)
            }
            Self::Assignable { channel, bank, index, value } => {
                (opcode::ASSIGNABLE, channel, address(bank, index)?, value)
            }
            Self::RelativeRegistered { channel, bank, index, change } => {
                (opcode::RELATIVE_REGISTERED, channel, address(bank, index)?, change as u32)
            }
            Self::RelativeAssignable { channel, bank, index, change } => {
                (opcode::RELATIVE_ASSIGNABLE, channel, address(bank, index)?, change as u32)
            }
            Self::PerNotePitchBend { channel, note, value } => {
                (opcode::PER_NOTE_PITCH_BEND, channel, with_note(note, 0)?, value)
            }
            Self::NoteOff { channel, note, velocity, attribute_type, attribute } => (
                opcode::NOTE_OFF,
                channel,
                with_note(note, attribute_type)?,
                join16(velocity, attribute),
            ),
            Self::NoteOn { channel, note, velocity, attribute_type, attribute } => (
                opcode::NOTE_ON,
                channel,
                with_note(note, attribute_type)?,
                join16(velocity, attribute),
            ),
            Self::PolyPressure { channel, note, value } => {
                (opcode::POLY_PRESSURE, channel, with_note(note, 0)?, value)
            }
            Self::ControlChange { channel, controller, value } => (
                opcode::CONTROL_CHANGE,
                channel,
                [seven_bits("the controller", controller)?, 0],
                value,
            ),
            Self::ProgramChange { channel, program, bank } => {
                let [low, high] = split14("the bank", bank.unwrap_or(0))?;
                let data = [seven_bits("the program", program)?, 0, high, low];
                (
                    opcode::PROGRAM_CHANGE,
                    channel,
                    [0, flag(BANK_VALID, bank.is_some())],
                    u32::from_be_bytes(data),
                )
            }
            Self::ChannelPressure { channel, value } => {
                (opcode::CHANNEL_PRESSURE, channel, [0, 0], value)
            }
            Self::PitchBend { channel, value } => (opcode::PITCH_BEND, channel, [0, 0], value),
            Self::PerNoteManagement { channel, note, detach, reset } => (
                opcode::PER_NOTE_MANAGEMENT,
                channel,
                with_note(note, flag(DETACH_FLAG, detach) | flag(RESET_FLAG, reset))?,
                0,
            ),
        };
        let [a, b, c, d] = value.to_be_bytes();
        Ok([opcode << 4 | nibble("the channel", channel)?, first, second, a, b, c, d])
    }
}
