//! MIDI 2.0 channel voice messages.

use crate::range::{OutOfRange, join14, nibble, seven_bits, split14};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Voice {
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

impl Voice {
    /// `body` is a packet without its first byte. Reserved bits are ignored.
    pub(super) fn decode(body: [u8; 7]) -> Option<Self> {
        let [status, first, flags, data @ ..] = body;
        let (channel, value) = (status & 0x0F, u32::from_be_bytes(data));
        let (note, bank, index) = (first & 0x7F, first & 0x7F, flags & 0x7F);
        let (velocity, attribute_type, attribute) = ((value >> 16) as u16, flags, value as u16);
        Some(match status >> 4 {
            0x0 => Self::PerNoteRegistered { channel, note, index: flags, value },
            0x1 => Self::PerNoteAssignable { channel, note, index: flags, value },
            0x2 => Self::Registered { channel, bank, index, value },
            0x3 => Self::Assignable { channel, bank, index, value },
            0x4 => Self::RelativeRegistered { channel, bank, index, change: value as i32 },
            0x5 => Self::RelativeAssignable { channel, bank, index, change: value as i32 },
            0x6 => Self::PerNotePitchBend { channel, note, value },
            0x8 => Self::NoteOff { channel, note, velocity, attribute_type, attribute },
            0x9 => Self::NoteOn { channel, note, velocity, attribute_type, attribute },
            0xA => Self::PolyPressure { channel, note, value },
            0xB => Self::ControlChange { channel, controller: first & 0x7F, value },
            0xC => {
                let [program, _, high, low] = data.map(|byte| byte & 0x7F);
                Self::ProgramChange {
                    channel,
                    program,
                    bank: (flags & 1 == 1).then(|| join14(low, high)),
                }
            }
            0xD => Self::ChannelPressure { channel, value },
            0xE => Self::PitchBend { channel, value },
            0xF => Self::PerNoteManagement {
                channel,
                note,
                detach: flags & 2 != 0,
                reset: flags & 1 != 0,
            },
            _ => return None,
        })
    }

    pub(super) fn encode(self) -> Result<[u8; 7], OutOfRange> {
        let key = |note, second| Ok([seven_bits("the note", note)?, second]);
        let address =
            |bank, index| Ok([seven_bits("the bank", bank)?, seven_bits("the index", index)?]);
        let halves = |high: u16, low: u16| u32::from(high) << 16 | u32::from(low);
        let (opcode, channel, [first, second], value) = match self {
            Self::PerNoteRegistered { channel, note, index, value } => {
                (0x0, channel, key(note, index)?, value)
            }
            Self::PerNoteAssignable { channel, note, index, value } => {
                (0x1, channel, key(note, index)?, value)
            }
            Self::Registered { channel, bank, index, value } => {
                (0x2, channel, address(bank, index)?, value)
            }
            Self::Assignable { channel, bank, index, value } => {
                (0x3, channel, address(bank, index)?, value)
            }
            Self::RelativeRegistered { channel, bank, index, change } => {
                (0x4, channel, address(bank, index)?, change as u32)
            }
            Self::RelativeAssignable { channel, bank, index, change } => {
                (0x5, channel, address(bank, index)?, change as u32)
            }
            Self::PerNotePitchBend { channel, note, value } => (0x6, channel, key(note, 0)?, value),
            Self::NoteOff { channel, note, velocity, attribute_type, attribute } => {
                (0x8, channel, key(note, attribute_type)?, halves(velocity, attribute))
            }
            Self::NoteOn { channel, note, velocity, attribute_type, attribute } => {
                (0x9, channel, key(note, attribute_type)?, halves(velocity, attribute))
            }
            Self::PolyPressure { channel, note, value } => (0xA, channel, key(note, 0)?, value),
            Self::ControlChange { channel, controller, value } => {
                (0xB, channel, [seven_bits("the controller", controller)?, 0], value)
            }
            Self::ProgramChange { channel, program, bank } => {
                let [low, high] = split14("the bank", bank.unwrap_or(0))?;
                let data = [seven_bits("the program", program)?, 0, high, low];
                (0xC, channel, [0, u8::from(bank.is_some())], u32::from_be_bytes(data))
            }
            Self::ChannelPressure { channel, value } => (0xD, channel, [0, 0], value),
            Self::PitchBend { channel, value } => (0xE, channel, [0, 0], value),
            Self::PerNoteManagement { channel, note, detach, reset } => {
                (0xF, channel, key(note, u8::from(detach) << 1 | u8::from(reset))?, 0)
            }
        };
        let [a, b, c, d] = value.to_be_bytes();
        Ok([opcode << 4 | nibble("the channel", channel)?, first, second, a, b, c, d])
    }
}
