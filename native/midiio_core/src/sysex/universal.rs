//! The universal messages that most devices know. Device 7F means all devices.

use super::Typed;
use crate::message::{Message, framed};
use crate::range::{OutOfRange, at_most, data_bytes, join14, seven_bits, split14};

const NON_REAL_TIME: u8 = 0x7E;
const REAL_TIME: u8 = 0x7F;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Universal<'a> {
    IdentityRequest { device: u8 },
    IdentityReply { device: u8, identity: Identity<'a> },
    GeneralMidi { device: u8, mode: GeneralMidi },
    MasterVolume { device: u8, volume: u16 },
    Mmc { device: u8, command: Transport },
    MtcFullFrame { device: u8, rate: FrameRate, hours: u8, minutes: u8, seconds: u8, frames: u8 },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Identity<'a> {
    /// One byte, or three of which the first is 0.
    pub manufacturer: &'a [u8],
    pub family: u16,
    pub model: u16,
    /// Four bytes by the standard. Devices differ, so it is whatever remains.
    pub version: &'a [u8],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum GeneralMidi {
    On = 1,
    Off,
    Level2,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transport {
    Stop = 1,
    Play,
    DeferredPlay,
    FastForward,
    Rewind,
    RecordStrobe,
    RecordExit,
    RecordPause,
    Pause,
    Eject,
    Chase,
    CommandErrorReset,
    Reset,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FrameRate {
    Fps24,
    Fps25,
    Fps30Drop,
    Fps30,
}

impl<'a> Typed<'a> for Universal<'a> {
    fn decode(message: &'a [u8]) -> Option<Self> {
        use {FrameRate::*, GeneralMidi::*, Transport::*};
        let Ok(Message::SysEx { payload: &[kind, device, ref body @ ..] }) =
            Message::parse(message)
        else {
            return None;
        };
        let decoded = match (kind, body) {
            (NON_REAL_TIME, [6, 1]) => Self::IdentityRequest { device },
            (NON_REAL_TIME, [6, 2, rest @ ..]) => {
                Self::IdentityReply { device, identity: Identity::decode(rest)? }
            }
            (NON_REAL_TIME, &[9, code]) => Self::GeneralMidi {
                device,
                mode: [On, Off, Level2].into_iter().find(|&mode| mode as u8 == code)?,
            },
            (REAL_TIME, &[4, 1, low, high]) => {
                Self::MasterVolume { device, volume: join14(low, high) }
            }
            (REAL_TIME, &[6, code]) => {
                let commands = [
                    Stop,
                    Play,
                    DeferredPlay,
                    FastForward,
                    Rewind,
                    RecordStrobe,
                    RecordExit,
                    RecordPause,
                    Pause,
                    Eject,
                    Chase,
                    CommandErrorReset,
                    Reset,
                ];
                Self::Mmc {
                    device,
                    command: commands.into_iter().find(|&command| command as u8 == code)?,
                }
            }
            (REAL_TIME, &[1, 1, first, minutes, seconds, frames]) => {
                let rate = *[Fps24, Fps25, Fps30Drop, Fps30].get(usize::from(first >> 5))?;
                Self::MtcFullFrame { device, rate, hours: first & 0x1F, minutes, seconds, frames }
            }
            _ => return None,
        };
        // A time such as 25:61 stays bytes, so that every term can be encoded again.
        decoded.encode().is_ok().then_some(decoded)
    }

    fn encode(&self) -> Result<Vec<u8>, OutOfRange> {
        let (kind, device, body) = match *self {
            Self::IdentityRequest { device } => (NON_REAL_TIME, device, vec![6, 1]),
            Self::IdentityReply { device, identity } => {
                (NON_REAL_TIME, device, [vec![6, 2], identity.encode()?].concat())
            }
            Self::GeneralMidi { device, mode } => (NON_REAL_TIME, device, vec![9, mode as u8]),
            Self::MasterVolume { device, volume } => {
                (REAL_TIME, device, [[4, 1], split14("the volume", volume)?].concat())
            }
            Self::Mmc { device, command } => (REAL_TIME, device, vec![6, command as u8]),
            Self::MtcFullFrame { device, rate, hours, minutes, seconds, frames } => {
                let last_frame = match rate {
                    FrameRate::Fps24 => 23,
                    FrameRate::Fps25 => 24,
                    FrameRate::Fps30Drop | FrameRate::Fps30 => 29,
                };
                let first = (rate as u8) << 5 | at_most("the hours", hours, 23)?;
                let (minutes, seconds) =
                    (at_most("the minutes", minutes, 59)?, at_most("the seconds", seconds, 59)?);
                (
                    REAL_TIME,
                    device,
                    vec![1, 1, first, minutes, seconds, at_most("the frames", frames, last_frame)?],
                )
            }
        };
        Ok(framed(&[vec![kind, seven_bits("the device", device)?], body].concat()))
    }
}

impl<'a> Identity<'a> {
    fn decode(bytes: &'a [u8]) -> Option<Self> {
        let (manufacturer, rest) =
            bytes.split_at_checked(if *bytes.first()? == 0 { 3 } else { 1 })?;
        let (&[family_low, family_high, model_low, model_high], version) =
            rest.split_first_chunk()?;
        Some(Self {
            manufacturer,
            family: join14(family_low, family_high),
            model: join14(model_low, model_high),
            version,
        })
    }

    fn encode(self) -> Result<Vec<u8>, OutOfRange> {
        let field = "the manufacturer is one byte other than 0, or 0 and two more; each";
        if !matches!(self.manufacturer, [1..=0x7F] | [0, ..0x80, ..0x80]) {
            return Err(OutOfRange { field, max: 0x7F });
        }
        let (family, model) =
            (split14("the family", self.family)?, split14("the model", self.model)?);
        Ok([
            self.manufacturer,
            &family,
            &model,
            data_bytes("each byte of the version", self.version)?,
        ]
        .concat())
    }
}
