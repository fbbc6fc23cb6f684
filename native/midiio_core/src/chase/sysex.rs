//! What a SysEx in a song means for the state of a synth.

use crate::status::{SYSEX_END, SYSEX_START, controller as cc};
use crate::sysex::universal::{
    DEVICE_CONTROL, GENERAL_INFORMATION, GENERAL_MIDI, NON_REAL_TIME, REAL_TIME, TIME_CODE,
};

/// The device number that addresses every device.
const ALL_DEVICES: u8 = 0x7F;
/// The universal real-time messages from [`TIME_CODE`] up to this kind control a transport or a
/// show, except for [`DEVICE_CONTROL`].
const MMC_RESPONSE: u8 = 0x07;

// The byte after F0 names the manufacturer.
const ROLAND: u8 = 0x41;
const YAMAHA: u8 = 0x43;

const GS_MODEL: u8 = 0x42;
const GS_DATA_SET: u8 = 0x12;
const GS_RESET_ADDRESS: [u8; 3] = [0x40, 0x00, 0x7F];
/// Setting the mode of an SC-88 or a later Sound Canvas resets it too.
const GS_SYSTEM_MODE_ADDRESS: [u8; 3] = [0x00, 0x00, 0x7F];
/// The first byte of the address of a part's parameter. The second is 10 plus the part's number.
const GS_PART_BLOCK: u8 = 0x40;
/// The last byte of such an address, for the parameters that a controller sets too.
const GS_PART_CONTROLLERS: [(u8, u8); 4] =
    [(0x19, cc::VOLUME), (0x1C, cc::PAN), (0x21, cc::CHORUS_SEND), (0x22, cc::REVERB_SEND)];

const XG_MODEL: u8 = 0x4C;
const XG_SYSTEM_ON_ADDRESS: [u8; 3] = [0x00, 0x00, 0x7E];
const XG_RESET_ALL_ADDRESS: [u8; 3] = [0x00, 0x00, 0x7F];
/// These are like [`GS_PART_BLOCK`] and [`GS_PART_CONTROLLERS`].
const XG_PART_BLOCK: u8 = 0x08;
const XG_PART_CONTROLLERS: [(u8, u8); 4] =
    [(0x0B, cc::VOLUME), (0x0E, cc::PAN), (0x12, cc::CHORUS_SEND), (0x13, cc::REVERB_SEND)];

/// For a GS or XG message that sets what a controller sets too, the number of that controller.
pub(super) fn controller_set_by(sysex: &[u8]) -> Option<u8> {
    let (controllers, address) = match *sysex {
        [_, ROLAND, _, GS_MODEL, GS_DATA_SET, GS_PART_BLOCK, 0x10..=0x1F, address, ..] => {
            (GS_PART_CONTROLLERS, address)
        }
        [_, YAMAHA, _, XG_MODEL, XG_PART_BLOCK, _, address, ..] => (XG_PART_CONTROLLERS, address),
        _ => return None,
    };
    controllers.into_iter().find(|&(known, _)| known == address).map(|(_, controller)| controller)
}

/// A universal setting of the whole synth. The discriminant is its number in the message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum MasterControl {
    Volume = 1,
    Balance = 2,
    FineTuning = 3,
    CoarseTuning = 4,
}

impl MasterControl {
    const ALL: [Self; 4] = [Self::Volume, Self::Balance, Self::FineTuning, Self::CoarseTuning];

    /// The message that sets the default: full volume, or the centre.
    pub const fn default_message(self) -> &'static [u8] {
        match self {
            Self::Volume => &const { Self::Volume.message(0x7F, 0x7F) },
            Self::Balance => &const { Self::Balance.message(0, 0x40) },
            Self::FineTuning => &const { Self::FineTuning.message(0, 0x40) },
            Self::CoarseTuning => &const { Self::CoarseTuning.message(0, 0x40) },
        }
    }

    const fn message(self, lsb: u8, msb: u8) -> [u8; 8] {
        [SYSEX_START, REAL_TIME, ALL_DEVICES, DEVICE_CONTROL, self as u8, lsb, msb, SYSEX_END]
    }
}

pub(super) enum SysexMeaning {
    /// A GM, GS or XG reset, after which nothing that came before counts.
    Reset,
    Master(MasterControl),
    /// It starts a recorder or asks a question, for example, and must not be repeated by a chase.
    Action,
    /// It may change anything, so it must be repeated in its place.
    Unknown,
}

impl SysexMeaning {
    pub fn of(sysex: &[u8]) -> Self {
        // The third byte is a device number in all of these.
        match *sysex {
            [_, NON_REAL_TIME, _, GENERAL_MIDI, _, SYSEX_END] => Self::Reset,
            [_, ROLAND, _, GS_MODEL, GS_DATA_SET, high, middle, low, _, _, SYSEX_END]
                if matches!([high, middle, low], GS_RESET_ADDRESS | GS_SYSTEM_MODE_ADDRESS) =>
            {
                Self::Reset
            }
            [_, YAMAHA, _, XG_MODEL, high, middle, low, _, SYSEX_END]
                if matches!([high, middle, low], XG_SYSTEM_ON_ADDRESS | XG_RESET_ALL_ADDRESS) =>
            {
                Self::Reset
            }
            [_, REAL_TIME, _, DEVICE_CONTROL, number, _, _, SYSEX_END] => {
                match MasterControl::ALL.into_iter().find(|&control| control as u8 == number) {
                    Some(control) => Self::Master(control),
                    None => Self::Unknown,
                }
            }
            [_, REAL_TIME, _, DEVICE_CONTROL, ..] => Self::Unknown,
            [_, REAL_TIME, _, TIME_CODE..=MMC_RESPONSE, ..]
            | [_, NON_REAL_TIME, _, GENERAL_INFORMATION, ..] => Self::Action,
            _ => Self::Unknown,
        }
    }
}
