//! MIDI 1.0 messages, typed.

use crate::range::{OutOfRange, at_most, data_bytes, join14, nibble, seven_bits, split14};
use crate::status::{SYSEX_END, SYSEX_START};
use crate::syntax;
pub use crate::syntax::ParseError;
use crate::wire::{Short, Wire};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Message<'a> {
    NoteOff { channel: u8, note: u8, velocity: u8 },
    NoteOn { channel: u8, note: u8, velocity: u8 },
    PolyPressure { channel: u8, note: u8, value: u8 },
    ControlChange { channel: u8, controller: u8, value: u8 },
    ProgramChange { channel: u8, program: u8 },
    ChannelPressure { channel: u8, value: u8 },
    PitchBend { channel: u8, value: u16 },
    SysEx { payload: &'a [u8] },
    QuarterFrame { piece: u8, value: u8 },
    SongPosition { beats: u16 },
    SongSelect { song: u8 },
    TuneRequest,
    Clock,
    Start,
    Continue,
    Stop,
    ActiveSensing,
    Reset,
}

impl<'a> Message<'a> {
    /// Reads exactly one complete message.
    pub fn parse(bytes: &'a [u8]) -> Result<Self, ParseError> {
        syntax::split(bytes).map(|(status, data)| Self::from_parts(status, data))
    }

    #[inline(always)]
    fn from_parts(status: u8, data: &'a [u8]) -> Self {
        let channel = status & 0x0F;
        let [first, second] = std::array::from_fn(|at| data.get(at).copied().unwrap_or(0));
        match status {
            0x80..=0x8F => Self::NoteOff { channel, note: first, velocity: second },
            0x90..=0x9F => Self::NoteOn { channel, note: first, velocity: second },
            0xA0..=0xAF => Self::PolyPressure { channel, note: first, value: second },
            0xB0..=0xBF => Self::ControlChange { channel, controller: first, value: second },
            0xC0..=0xCF => Self::ProgramChange { channel, program: first },
            0xD0..=0xDF => Self::ChannelPressure { channel, value: first },
            0xE0..=0xEF => Self::PitchBend { channel, value: join14(first, second) },
            0xF1 => Self::QuarterFrame { piece: first >> 4, value: first & 0x0F },
            0xF2 => Self::SongPosition { beats: join14(first, second) },
            0xF3 => Self::SongSelect { song: first },
            0xF6 => Self::TuneRequest,
            0xF8 => Self::Clock,
            0xFA => Self::Start,
            0xFB => Self::Continue,
            0xFC => Self::Stop,
            0xFE => Self::ActiveSensing,
            0xFF => Self::Reset,
            _ => Self::SysEx { payload: data },
        }
    }

    /// A note-on with velocity 0 as the note-off that it means.
    pub const fn normalized(self) -> Self {
        match self {
            Self::NoteOn { channel, note, velocity: 0 } => {
                Self::NoteOff { channel, note, velocity: 0 }
            }
            other => other,
        }
    }

    /// The message's exact bytes.
    pub fn to_wire(self) -> Result<Wire, OutOfRange> {
        let voice = |kind: u8, channel, [first, second]: [u8; 2]| {
            nibble("the channel", channel).map(|channel| [kind | channel, first, second])
        };
        let keyed =
            |note, name, value| Ok([seven_bits("the note", note)?, seven_bits(name, value)?]);
        let padded = match self {
            Self::NoteOff { channel, note, velocity } => {
                voice(0x80, channel, keyed(note, "the velocity", velocity)?)?
            }
            Self::NoteOn { channel, note, velocity } => {
                voice(0x90, channel, keyed(note, "the velocity", velocity)?)?
            }
            Self::PolyPressure { channel, note, value } => {
                voice(0xA0, channel, keyed(note, "the value", value)?)?
            }
            Self::ControlChange { channel, controller, value } => {
                let data =
                    [seven_bits("the controller", controller)?, seven_bits("the value", value)?];
                voice(0xB0, channel, data)?
            }
            Self::ProgramChange { channel, program } => {
                voice(0xC0, channel, [seven_bits("the program", program)?, 0])?
            }
            Self::ChannelPressure { channel, value } => {
                voice(0xD0, channel, [seven_bits("the value", value)?, 0])?
            }
            Self::PitchBend { channel, value } => {
                voice(0xE0, channel, split14("the bend", value)?)?
            }
            Self::SysEx { payload } => {
                let payload = data_bytes("each byte of the payload", payload)?;
                return Ok(Wire::SysEx(framed(payload)));
            }
            Self::QuarterFrame { piece, value } => {
                [0xF1, at_most("the piece", piece, 7)? << 4 | nibble("the value", value)?, 0]
            }
            Self::SongPosition { beats } => {
                let [low, high] = split14("the position", beats)?;
                [0xF2, low, high]
            }
            Self::SongSelect { song } => [0xF3, seven_bits("the song", song)?, 0],
            Self::TuneRequest => [0xF6, 0, 0],
            Self::Clock => [0xF8, 0, 0],
            Self::Start => [0xFA, 0, 0],
            Self::Continue => [0xFB, 0, 0],
            Self::Stop => [0xFC, 0, 0],
            Self::ActiveSensing => [0xFE, 0, 0],
            Self::Reset => [0xFF, 0, 0],
        };
        Ok(Wire::Short(Short::trusted(padded)))
    }
}

impl<'a> Message<'a> {
    /// `None` for packets.
    #[inline]
    pub fn of(wire: &'a Wire) -> Option<Self> {
        match wire {
            Wire::Short(short) => Some(short.into()),
            Wire::SysEx(bytes) => Some(Self::SysEx { payload: bytes.get(1..bytes.len() - 1)? }),
            Wire::Packet(_) | Wire::Run(_) => None,
        }
    }
}

impl<'a> From<&'a Short> for Message<'a> {
    #[inline(always)]
    fn from(short: &'a Short) -> Self {
        Self::from_parts(short.status(), short.get(1..).unwrap_or_default())
    }
}

/// A SysEx payload between F0 and F7.
pub(crate) fn framed(payload: &[u8]) -> Vec<u8> {
    [&[SYSEX_START], payload, &[SYSEX_END]].concat()
}
