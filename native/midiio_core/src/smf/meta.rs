//! Meta events, which describe a song and are not sent to an instrument. In a file each is the byte
//! FF, a type, a length and that many bytes of data.

use crate::range::{OutOfRange, at_most, nibble};

/// The byte that begins every meta event.
pub(super) const META_STATUS: u8 = 0xFF;

// The types of meta event.
const SEQUENCE_NUMBER: u8 = 0x00;
const TEXT: u8 = 0x01;
const COPYRIGHT: u8 = 0x02;
const TRACK_NAME: u8 = 0x03;
const INSTRUMENT_NAME: u8 = 0x04;
const LYRIC: u8 = 0x05;
const MARKER: u8 = 0x06;
const CUE_POINT: u8 = 0x07;
const PROGRAM_NAME: u8 = 0x08;
const DEVICE_NAME: u8 = 0x09;
const CHANNEL_PREFIX: u8 = 0x20;
const PORT: u8 = 0x21;
pub(super) const END_OF_TRACK: u8 = 0x2F;
const TEMPO: u8 = 0x51;
const SMPTE_OFFSET: u8 = 0x54;
const TIME_SIGNATURE: u8 = 0x58;
const KEY_SIGNATURE: u8 = 0x59;
const SEQUENCER_SPECIFIC: u8 = 0x7F;

/// A tempo is stored in three bytes.
const MAX_TEMPO: u32 = 0xFF_FFFF;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KeyMode {
    Major,
    Minor,
}

/// A meta event. Text stays bytes, because a file does not say how it is encoded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MetaEvent<'a> {
    SequenceNumber {
        number: u16,
    },
    Text {
        text: &'a [u8],
    },
    Copyright {
        text: &'a [u8],
    },
    TrackName {
        text: &'a [u8],
    },
    InstrumentName {
        text: &'a [u8],
    },
    Lyric {
        text: &'a [u8],
    },
    Marker {
        text: &'a [u8],
    },
    CuePoint {
        text: &'a [u8],
    },
    ProgramName {
        text: &'a [u8],
    },
    DeviceName {
        text: &'a [u8],
    },
    ChannelPrefix {
        channel: u8,
    },
    Port {
        port: u8,
    },
    EndOfTrack,
    /// The length of a quarter note.
    Tempo {
        microseconds: u32,
    },
    /// When the track starts. The two bits above the five of `hours` give the frame rate.
    SmpteOffset {
        hours: u8,
        minutes: u8,
        seconds: u8,
        frames: u8,
        hundredths: u8,
    },
    /// `clocks` is the number of MIDI clocks in a metronome click, and `thirty_seconds` the number
    /// of 32nd notes in a quarter note.
    TimeSignature {
        numerator: u8,
        denominator: u32,
        clocks: u8,
        thirty_seconds: u8,
    },
    /// A negative number of sharps stands for flats.
    KeySignature {
        sharps: i32,
        mode: KeyMode,
    },
    SequencerSpecific {
        data: &'a [u8],
    },
    /// An event of an unknown type, or one whose data does not have the form of its type.
    Other {
        kind: u8,
        data: &'a [u8],
    },
}

impl<'a> MetaEvent<'a> {
    pub(super) fn decode(kind: u8, data: &'a [u8]) -> Self {
        match (kind, data) {
            (SEQUENCE_NUMBER, &[high, low]) => {
                Self::SequenceNumber { number: u16::from_be_bytes([high, low]) }
            }
            (TEXT, text) => Self::Text { text },
            (COPYRIGHT, text) => Self::Copyright { text },
            (TRACK_NAME, text) => Self::TrackName { text },
            (INSTRUMENT_NAME, text) => Self::InstrumentName { text },
            (LYRIC, text) => Self::Lyric { text },
            (MARKER, text) => Self::Marker { text },
            (CUE_POINT, text) => Self::CuePoint { text },
            (PROGRAM_NAME, text) => Self::ProgramName { text },
            (DEVICE_NAME, text) => Self::DeviceName { text },
            (CHANNEL_PREFIX, &[channel @ ..16]) => Self::ChannelPrefix { channel },
            (PORT, &[port]) => Self::Port { port },
            (END_OF_TRACK, _) => Self::EndOfTrack,
            (TEMPO, &[high, middle, low, ..]) => {
                Self::Tempo { microseconds: u32::from_be_bytes([0, high, middle, low]) }
            }
            (SMPTE_OFFSET, &[hours, minutes, seconds, frames, hundredths]) => {
                Self::SmpteOffset { hours, minutes, seconds, frames, hundredths }
            }
            (TIME_SIGNATURE, &[numerator, power @ ..32, clocks, thirty_seconds]) => {
                Self::TimeSignature { numerator, denominator: 1 << power, clocks, thirty_seconds }
            }
            // The first byte is signed, and counts from -7 to 7.
            (KEY_SIGNATURE, &[sharps @ (..=7 | 0xF9..), minor @ ..=1]) => Self::KeySignature {
                sharps: sharps.cast_signed().into(),
                mode: if minor == 1 { KeyMode::Minor } else { KeyMode::Major },
            },
            (SEQUENCER_SPECIFIC, data) => Self::SequencerSpecific { data },
            (kind, data) => Self::Other { kind, data },
        }
    }

    /// The numerator and the denominator, if this event sets a usable time signature. Some programs
    /// write one with more or fewer than four bytes, which decodes as [`MetaEvent::Other`].
    pub(super) const fn time_signature(self) -> Option<(u8, u32)> {
        match self {
            Self::TimeSignature { numerator: numerator @ 1.., denominator, .. } => {
                Some((numerator, denominator))
            }
            Self::Other { kind: TIME_SIGNATURE, data: &[numerator @ (1..), power @ ..32, ..] } => {
                Some((numerator, 1 << power))
            }
            _ => None,
        }
    }

    /// Returns the event's type and its data.
    pub(super) fn encode(self) -> Result<(u8, Vec<u8>), OutOfRange> {
        Ok(match self {
            Self::SequenceNumber { number } => (SEQUENCE_NUMBER, number.to_be_bytes().into()),
            Self::Text { text } => (TEXT, text.into()),
            Self::Copyright { text } => (COPYRIGHT, text.into()),
            Self::TrackName { text } => (TRACK_NAME, text.into()),
            Self::InstrumentName { text } => (INSTRUMENT_NAME, text.into()),
            Self::Lyric { text } => (LYRIC, text.into()),
            Self::Marker { text } => (MARKER, text.into()),
            Self::CuePoint { text } => (CUE_POINT, text.into()),
            Self::ProgramName { text } => (PROGRAM_NAME, text.into()),
            Self::DeviceName { text } => (DEVICE_NAME, text.into()),
            Self::ChannelPrefix { channel } => {
                (CHANNEL_PREFIX, vec![nibble("the channel", channel)?])
            }
            Self::Port { port } => (PORT, vec![port]),
            Self::EndOfTrack => (END_OF_TRACK, Vec::new()),
            Self::Tempo { microseconds } => {
                let [_, bytes @ ..] = at_most("the tempo", microseconds, MAX_TEMPO)?.to_be_bytes();
                (TEMPO, bytes.into())
            }
            Self::SmpteOffset { hours, minutes, seconds, frames, hundredths } => {
                (SMPTE_OFFSET, vec![hours, minutes, seconds, frames, hundredths])
            }
            Self::TimeSignature { numerator, denominator, clocks, thirty_seconds } => {
                if !denominator.is_power_of_two() {
                    return Err(OutOfRange {
                        field: "the denominator is a power of two, and",
                        max: 1 << 31,
                    });
                }
                (TIME_SIGNATURE, vec![numerator, denominator.ilog2() as u8, clocks, thirty_seconds])
            }
            Self::KeySignature { sharps, mode } => {
                at_most("the number of sharps or flats", sharps.unsigned_abs(), 7)?;
                (KEY_SIGNATURE, vec![sharps as u8, mode as u8])
            }
            Self::SequencerSpecific { data } => (SEQUENCER_SPECIFIC, data.into()),
            Self::Other { kind, data } => (kind, data.into()),
        })
    }
}
