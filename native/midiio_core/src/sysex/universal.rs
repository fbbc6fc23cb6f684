//! The most common universal SysEx messages, which the MIDI standard defines for all devices.
//!
//! Each has the form `F0 <universal id> <device> <sub-id 1> <sub-id 2> <data> F7`. The universal id
//! stands where other SysEx has a manufacturer's id. Device 7F addresses all devices.

use super::SysexCodec;
use crate::message::{Message, framed};
use crate::range::{OutOfRange, at_most, data_bytes, join14, seven_bits, split14};
use crate::status::DATA_MAX;

// The universal ids.
pub(crate) const NON_REAL_TIME: u8 = 0x7E;
pub(crate) const REAL_TIME: u8 = 0x7F;

// Sub-id 1 of non-real-time messages.
pub(crate) const GENERAL_INFORMATION: u8 = 0x06;
pub(crate) const GENERAL_MIDI: u8 = 0x09;

// Sub-id 1 of real-time messages.
pub(crate) const TIME_CODE: u8 = 0x01;
pub(crate) const DEVICE_CONTROL: u8 = 0x04;
const MMC_COMMAND: u8 = 0x06;

// Sub-id 2. For General MIDI and MMC it is the discriminant of an enum below.
const IDENTITY_REQUEST: u8 = 0x01;
const IDENTITY_REPLY: u8 = 0x02;
const FULL_FRAME: u8 = 0x01;
const MASTER_VOLUME: u8 = 0x01;

/// The first byte of a time code holds the hours in this many low bits, and the rate above them.
const HOURS_BITS: u8 = 5;
const HOURS_MASK: u8 = (1 << HOURS_BITS) - 1;

/// A manufacturer's id that begins with this byte has three bytes. Any other has one.
const EXTENDED_MANUFACTURER: u8 = 0x00;

/// A decoded universal message. MMC is MIDI Machine Control, and MTC is MIDI Time Code.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum UniversalSysex<'a> {
    IdentityRequest { device: u8 },
    IdentityReply { device: u8, identity: DeviceIdentity<'a> },
    GeneralMidi { device: u8, mode: GeneralMidiMode },
    MasterVolume { device: u8, volume: u16 },
    Mmc { device: u8, command: MmcCommand },
    MtcFullFrame { device: u8, rate: FrameRate, hours: u8, minutes: u8, seconds: u8, frames: u8 },
}

/// How a device describes itself in an identity reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DeviceIdentity<'a> {
    /// One byte, or three of which the first is 0.
    pub manufacturer: &'a [u8],
    pub family: u16,
    pub model: u16,
    /// The rest of the reply. The standard specifies four bytes, but devices differ.
    pub version: &'a [u8],
}

/// The mode that a General MIDI message switches a device to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum GeneralMidiMode {
    On = 0x01,
    Off = 0x02,
    Level2 = 0x03,
}

impl GeneralMidiMode {
    fn from_code(code: u8) -> Option<Self> {
        [Self::On, Self::Off, Self::Level2].into_iter().find(|&mode| mode as u8 == code)
    }
}

/// The transport commands of MIDI Machine Control, which take no data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MmcCommand {
    Stop = 0x01,
    Play = 0x02,
    DeferredPlay = 0x03,
    FastForward = 0x04,
    Rewind = 0x05,
    RecordStrobe = 0x06,
    RecordExit = 0x07,
    RecordPause = 0x08,
    Pause = 0x09,
    Eject = 0x0A,
    Chase = 0x0B,
    CommandErrorReset = 0x0C,
    Reset = 0x0D,
}

impl MmcCommand {
    const ALL: [Self; 13] = [
        Self::Stop,
        Self::Play,
        Self::DeferredPlay,
        Self::FastForward,
        Self::Rewind,
        Self::RecordStrobe,
        Self::RecordExit,
        Self::RecordPause,
        Self::Pause,
        Self::Eject,
        Self::Chase,
        Self::CommandErrorReset,
        Self::Reset,
    ];

    fn from_code(code: u8) -> Option<Self> {
        Self::ALL.into_iter().find(|&command| command as u8 == code)
    }
}

/// The number of frames in a second of time code. Each discriminant is the standard's code.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FrameRate {
    Fps24 = 0,
    Fps25 = 1,
    /// Drop-frame time code, which counts to 30 but runs at 29.97 frames a second.
    Fps30Drop = 2,
    Fps30 = 3,
}

impl FrameRate {
    fn from_code(code: u8) -> Option<Self> {
        [Self::Fps24, Self::Fps25, Self::Fps30Drop, Self::Fps30].get(usize::from(code)).copied()
    }

    const fn last_frame(self) -> u32 {
        match self {
            Self::Fps24 => 23,
            Self::Fps25 => 24,
            Self::Fps30Drop | Self::Fps30 => 29,
        }
    }
}

impl<'a> SysexCodec<'a> for UniversalSysex<'a> {
    fn decode(message: &'a [u8]) -> Option<Self> {
        let Ok(Message::SysEx { payload }) = Message::parse(message) else { return None };
        let (&[universal_id, device], body) = payload.split_first_chunk()?;
        let decoded = match (universal_id, body) {
            (NON_REAL_TIME, [GENERAL_INFORMATION, IDENTITY_REQUEST]) => {
                Self::IdentityRequest { device }
            }
            (NON_REAL_TIME, [GENERAL_INFORMATION, IDENTITY_REPLY, rest @ ..]) => {
                Self::IdentityReply { device, identity: DeviceIdentity::decode(rest)? }
            }
            (NON_REAL_TIME, &[GENERAL_MIDI, code]) => {
                Self::GeneralMidi { device, mode: GeneralMidiMode::from_code(code)? }
            }
            (REAL_TIME, &[DEVICE_CONTROL, MASTER_VOLUME, low, high]) => {
                Self::MasterVolume { device, volume: join14(low, high) }
            }
            (REAL_TIME, &[MMC_COMMAND, code]) => {
                Self::Mmc { device, command: MmcCommand::from_code(code)? }
            }
            (REAL_TIME, &[TIME_CODE, FULL_FRAME, rate_and_hours, minutes, seconds, frames]) => {
                let rate = FrameRate::from_code(rate_and_hours >> HOURS_BITS)?;
                let hours = rate_and_hours & HOURS_MASK;
                Self::MtcFullFrame { device, rate, hours, minutes, seconds, frames }
            }
            _ => return None,
        };
        // An impossible time such as 25:61 is not decoded, so that whatever is decoded can be
        // encoded again.
        decoded.encode().is_ok().then_some(decoded)
    }

    fn encode(&self) -> Result<Vec<u8>, OutOfRange> {
        let (universal_id, device, body) = match *self {
            Self::IdentityRequest { device } => {
                (NON_REAL_TIME, device, vec![GENERAL_INFORMATION, IDENTITY_REQUEST])
            }
            Self::IdentityReply { device, identity } => {
                let body = [vec![GENERAL_INFORMATION, IDENTITY_REPLY], identity.encode()?].concat();
                (NON_REAL_TIME, device, body)
            }
            Self::GeneralMidi { device, mode } => {
                (NON_REAL_TIME, device, vec![GENERAL_MIDI, mode as u8])
            }
            Self::MasterVolume { device, volume } => {
                let [low, high] = split14("the volume", volume)?;
                (REAL_TIME, device, vec![DEVICE_CONTROL, MASTER_VOLUME, low, high])
            }
            Self::Mmc { device, command } => (REAL_TIME, device, vec![MMC_COMMAND, command as u8]),
            Self::MtcFullFrame { device, rate, hours, minutes, seconds, frames } => {
                let body = vec![
                    TIME_CODE,
                    FULL_FRAME,
                    (rate as u8) << HOURS_BITS | at_most("the hours", hours, 23)?,
                    at_most("the minutes", minutes, 59)?,
                    at_most("the seconds", seconds, 59)?,
                    at_most("the frames", frames, rate.last_frame())?,
                ];
                (REAL_TIME, device, body)
            }
        };
        let header = vec![universal_id, seven_bits("the device", device)?];
        Ok(framed(&[header, body].concat()))
    }
}

impl<'a> DeviceIdentity<'a> {
    fn decode(bytes: &'a [u8]) -> Option<Self> {
        let manufacturer_len = if *bytes.first()? == EXTENDED_MANUFACTURER { 3 } else { 1 };
        let (manufacturer, rest) = bytes.split_at_checked(manufacturer_len)?;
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
        if !matches!(
            self.manufacturer,
            [1..=DATA_MAX] | [EXTENDED_MANUFACTURER, ..=DATA_MAX, ..=DATA_MAX]
        ) {
            // `OutOfRange` completes this sentence with "must be in 0..127".
            let field = "the manufacturer is one byte other than 0, or 0 and two more; each";
            return Err(OutOfRange { field, max: DATA_MAX.into() });
        }
        let family = split14("the family", self.family)?;
        let model = split14("the model", self.model)?;
        let version = data_bytes("each byte of the version", self.version)?;
        Ok([self.manufacturer, &family, &model, version].concat())
    }
}
