//! MIDI 1.0 messages with named fields.
//!
//! Use [`Message`] to inspect or build a message. To store or send one, use [`RawMessage`].

use crate::range::{OutOfRange, at_most, data_bytes, join14, nibble, seven_bits, split14};
use crate::raw_message::{RawMessage, ShortMessage};
use crate::status::{
    ACTIVE_SENSING, CHANNEL_MASK, CHANNEL_PRESSURE, CLOCK, CONTINUE, CONTROL_CHANGE,
    LAST_CHANNEL_STATUS, NOTE_OFF, NOTE_ON, PITCH_BEND, POLY_PRESSURE, PROGRAM_CHANGE,
    QUARTER_FRAME, SONG_POSITION, SONG_SELECT, START, STOP, SYSEX_END, SYSEX_START, SYSTEM_RESET,
    TUNE_REQUEST,
};
use crate::syntax;
pub use crate::syntax::ParseError;

/// A quarter frame carries one of the eight pieces of a time code.
const LAST_QUARTER_FRAME_PIECE: u32 = 7;

/// A decoded MIDI 1.0 message. Channels count from 0, and a SysEx payload excludes F0 and F7.
///
/// Decoding and then encoding gives back the same bytes. The fields of a message that was built by
/// hand are not checked until [`Message::to_raw`] encodes it.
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

    /// Decodes a raw message. Returns `None` if it consists of packets.
    #[inline]
    pub fn of(raw: &'a RawMessage) -> Option<Self> {
        match raw {
            RawMessage::Short(short) => Some(short.into()),
            RawMessage::SysEx(bytes) => {
                Some(Self::SysEx { payload: bytes.get(1..bytes.len() - 1)? })
            }
            RawMessage::Packet(_) | RawMessage::SysexPackets(_) => None,
        }
    }

    /// Decodes the status and data bytes of a message that is known to be valid.
    #[inline(always)]
    fn from_parts(status: u8, data: &'a [u8]) -> Self {
        let channel = status & CHANNEL_MASK;
        let [first, second] = std::array::from_fn(|index| data.get(index).copied().unwrap_or(0));
        match status {
            NOTE_OFF..NOTE_ON => Self::NoteOff { channel, note: first, velocity: second },
            NOTE_ON..POLY_PRESSURE => Self::NoteOn { channel, note: first, velocity: second },
            POLY_PRESSURE..CONTROL_CHANGE => {
                Self::PolyPressure { channel, note: first, value: second }
            }
            CONTROL_CHANGE..PROGRAM_CHANGE => {
                Self::ControlChange { channel, controller: first, value: second }
            }
            PROGRAM_CHANGE..CHANNEL_PRESSURE => Self::ProgramChange { channel, program: first },
            CHANNEL_PRESSURE..PITCH_BEND => Self::ChannelPressure { channel, value: first },
            PITCH_BEND..=LAST_CHANNEL_STATUS => {
                Self::PitchBend { channel, value: join14(first, second) }
            }
            QUARTER_FRAME => Self::QuarterFrame { piece: first >> 4, value: first & 0x0F },
            SONG_POSITION => Self::SongPosition { beats: join14(first, second) },
            SONG_SELECT => Self::SongSelect { song: first },
            TUNE_REQUEST => Self::TuneRequest,
            CLOCK => Self::Clock,
            START => Self::Start,
            CONTINUE => Self::Continue,
            STOP => Self::Stop,
            ACTIVE_SENSING => Self::ActiveSensing,
            SYSTEM_RESET => Self::Reset,
            _ => Self::SysEx { payload: data },
        }
    }

    /// Converts a note-on with velocity 0 to the note-off that it stands for.
    pub const fn normalized(self) -> Self {
        match self {
            Self::NoteOn { channel, note, velocity: 0 } => {
                Self::NoteOff { channel, note, velocity: 0 }
            }
            other => other,
        }
    }

    /// Encodes the message, or names a field that is out of range.
    #[inline]
    pub fn to_raw(self) -> Result<RawMessage, OutOfRange> {
        let padded = match self {
            Self::NoteOff { channel, note, velocity } => {
                channel_message(NOTE_OFF, channel, note_data(note, "the velocity", velocity)?)?
            }
            Self::NoteOn { channel, note, velocity } => {
                channel_message(NOTE_ON, channel, note_data(note, "the velocity", velocity)?)?
            }
            Self::PolyPressure { channel, note, value } => {
                channel_message(POLY_PRESSURE, channel, note_data(note, "the value", value)?)?
            }
            Self::ControlChange { channel, controller, value } => {
                let data =
                    [seven_bits("the controller", controller)?, seven_bits("the value", value)?];
                channel_message(CONTROL_CHANGE, channel, data)?
            }
            Self::ProgramChange { channel, program } => {
                channel_message(PROGRAM_CHANGE, channel, [seven_bits("the program", program)?, 0])?
            }
            Self::ChannelPressure { channel, value } => {
                channel_message(CHANNEL_PRESSURE, channel, [seven_bits("the value", value)?, 0])?
            }
            Self::PitchBend { channel, value } => {
                channel_message(PITCH_BEND, channel, split14("the bend", value)?)?
            }
            Self::SysEx { payload } => {
                let payload = data_bytes("each byte of the payload", payload)?;
                return Ok(RawMessage::SysEx(framed(payload)));
            }
            Self::QuarterFrame { piece, value } => [
                QUARTER_FRAME,
                at_most("the piece", piece, LAST_QUARTER_FRAME_PIECE)? << 4
                    | nibble("the value", value)?,
                0,
            ],
            Self::SongPosition { beats } => {
                let [low, high] = split14("the position", beats)?;
                [SONG_POSITION, low, high]
            }
            Self::SongSelect { song } => [SONG_SELECT, seven_bits("the song", song)?, 0],
            Self::TuneRequest => [TUNE_REQUEST, 0, 0],
            Self::Clock => [CLOCK, 0, 0],
            Self::Start => [START, 0, 0],
            Self::Continue => [CONTINUE, 0, 0],
            Self::Stop => [STOP, 0, 0],
            Self::ActiveSensing => [ACTIVE_SENSING, 0, 0],
            Self::Reset => [SYSTEM_RESET, 0, 0],
        };
        Ok(RawMessage::Short(ShortMessage::new_unchecked(padded)))
    }
}

impl<'a> From<&'a ShortMessage> for Message<'a> {
    #[inline(always)]
    fn from(short: &'a ShortMessage) -> Self {
        Self::from_parts(short.status(), short.padded_data())
    }
}

/// The padded bytes of a channel message. `kind` is its status on channel 0.
fn channel_message(kind: u8, channel: u8, [first, second]: [u8; 2]) -> Result<[u8; 3], OutOfRange> {
    Ok([kind | nibble("the channel", channel)?, first, second])
}

/// The data bytes of a message that has a note and one other field.
fn note_data(note: u8, field: &'static str, value: u8) -> Result<[u8; 2], OutOfRange> {
    Ok([seven_bits("the note", note)?, seven_bits(field, value)?])
}

/// Makes a whole SysEx by putting F0 before the payload and F7 after it.
pub(crate) fn framed(payload: &[u8]) -> Vec<u8> {
    [&[SYSEX_START], payload, &[SYSEX_END]].concat()
}
