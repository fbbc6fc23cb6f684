//! Meta events, which say something about a song and are not sent.

use crate::range::{OutOfRange, at_most, nibble};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Major,
    Minor,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Meta<'a> {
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
    Tempo {
        microseconds: u32,
    },
    /// The two bits above the hours give the frame rate.
    SmpteOffset {
        hours: u8,
        minutes: u8,
        seconds: u8,
        frames: u8,
        hundredths: u8,
    },
    TimeSignature {
        numerator: u8,
        denominator: u32,
        clocks: u8,
        thirty_seconds: u8,
    },
    KeySignature {
        sharps: i32,
        mode: Mode,
    },
    SequencerSpecific {
        data: &'a [u8],
    },
    /// Of an unknown type, or not in its type's form.
    Other {
        kind: u8,
        data: &'a [u8],
    },
}

impl<'a> Meta<'a> {
    pub(super) fn decode(kind: u8, data: &'a [u8]) -> Self {
        match (kind, data) {
            (0x00, &[high, low]) => {
                Self::SequenceNumber { number: u16::from_be_bytes([high, low]) }
            }
            (0x01, text) => Self::Text { text },
            (0x02, text) => Self::Copyright { text },
            (0x03, text) => Self::TrackName { text },
            (0x04, text) => Self::InstrumentName { text },
            (0x05, text) => Self::Lyric { text },
            (0x06, text) => Self::Marker { text },
            (0x07, text) => Self::CuePoint { text },
            (0x08, text) => Self::ProgramName { text },
            (0x09, text) => Self::DeviceName { text },
            (0x20, &[channel @ ..16]) => Self::ChannelPrefix { channel },
            (0x21, &[port]) => Self::Port { port },
            (0x2F, _) => Self::EndOfTrack,
            (0x51, &[high, middle, low, ..]) => {
                Self::Tempo { microseconds: u32::from_be_bytes([0, high, middle, low]) }
            }
            (0x54, &[hours, minutes, seconds, frames, hundredths]) => {
                Self::SmpteOffset { hours, minutes, seconds, frames, hundredths }
            }
            (0x58, &[numerator, power @ ..32, clocks, thirty_seconds]) => {
                Self::TimeSignature { numerator, denominator: 1 << power, clocks, thirty_seconds }
            }
            (0x59, &[sharps @ (..=7 | 0xF9..), minor @ ..=1]) => Self::KeySignature {
                sharps: sharps.cast_signed().into(),
                mode: if minor == 1 { Mode::Minor } else { Mode::Major },
            },
            (0x7F, data) => Self::SequencerSpecific { data },
            (kind, data) => Self::Other { kind, data },
        }
    }

    pub(super) fn encode(self) -> Result<(u8, Vec<u8>), OutOfRange> {
        Ok(match self {
            Self::SequenceNumber { number } => (0x00, number.to_be_bytes().into()),
            Self::Text { text } => (0x01, text.into()),
            Self::Copyright { text } => (0x02, text.into()),
            Self::TrackName { text } => (0x03, text.into()),
            Self::InstrumentName { text } => (0x04, text.into()),
            Self::Lyric { text } => (0x05, text.into()),
            Self::Marker { text } => (0x06, text.into()),
            Self::CuePoint { text } => (0x07, text.into()),
            Self::ProgramName { text } => (0x08, text.into()),
            Self::DeviceName { text } => (0x09, text.into()),
            Self::ChannelPrefix { channel } => (0x20, vec![nibble("the channel", channel)?]),
            Self::Port { port } => (0x21, vec![port]),
            Self::EndOfTrack => (0x2F, Vec::new()),
            Self::Tempo { microseconds } => {
                let [_, bytes @ ..] = at_most("the tempo", microseconds, 0xFF_FFFF)?.to_be_bytes();
                (0x51, bytes.into())
            }
            Self::SmpteOffset { hours, minutes, seconds, frames, hundredths } => {
                (0x54, vec![hours, minutes, seconds, frames, hundredths])
            }
            Self::TimeSignature { numerator, denominator, clocks, thirty_seconds } => {
                if !denominator.is_power_of_two() {
                    return Err(OutOfRange {
                        field: "the denominator is a power of two, and",
                        max: 1 << 31,
                    });
                }
                (0x58, vec![numerator, denominator.ilog2() as u8, clocks, thirty_seconds])
            }
            Self::KeySignature { sharps, mode } => {
                at_most("the number of sharps or flats", sharps.unsigned_abs(), 7)?;
                (0x59, vec![sharps as u8, mode as u8])
            }
            Self::SequencerSpecific { data } => (0x7F, data.into()),
            Self::Other { kind, data } => (kind, data.into()),
        })
    }
}
