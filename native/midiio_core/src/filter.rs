//! Selects the messages that an input delivers, by their class and their channel.

use crate::status;

/// A class of system messages that an input can ignore.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MessageClass {
    Sysex,
    Clock,
    ActiveSensing,
    /// The quarter-frame messages of MIDI Time Code.
    TimeCode,
}

impl MessageClass {
    const fn status(self) -> u8 {
        match self {
            Self::Sysex => status::SYSEX_START,
            Self::Clock => status::CLOCK,
            Self::ActiveSensing => status::ACTIVE_SENSING,
            Self::TimeCode => status::QUARTER_FRAME,
        }
    }
}

/// Decides from a message's status byte whether to deliver it. The default passes every message.
#[derive(Clone, Copy, Debug, Default)]
pub struct MessageFilter {
    /// One bit for each of the status bytes F0 to FF.
    ignored_system: u16,
    /// One bit for each channel.
    ignored_channels: u16,
}

impl MessageFilter {
    /// Replaces the set of ignored classes.
    pub fn ignore(&mut self, classes: &[MessageClass]) {
        self.ignored_system = bit_set(classes.iter().map(|class| class.status()));
    }

    /// Passes channel messages only on these channels. System messages are not affected.
    pub fn keep_channels(&mut self, channels: &[u8]) {
        self.ignored_channels = !bit_set(channels.iter().copied());
    }

    pub const fn passes(self, status: u8) -> bool {
        let ignored = match status::channel(status) {
            Some(_) => self.ignored_channels,
            None => self.ignored_system,
        };
        ignored & bit(status) == 0
    }
}

/// The bit for a channel or a status byte, which is chosen by its low four bits.
const fn bit(byte: u8) -> u16 {
    1 << (byte & 0x0F)
}

fn bit_set(bytes: impl Iterator<Item = u8>) -> u16 {
    bytes.fold(0, |set, byte| set | bit(byte))
}
