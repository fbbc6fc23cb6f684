//! Which messages an input wants.

use crate::status::{self, SYSEX_START};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Sysex,
    Clock,
    ActiveSensing,
    /// Quarter frames.
    TimeCode,
}

/// The default lets everything pass.
#[derive(Clone, Copy, Debug, Default)]
pub struct Filter {
    /// A bit for each of the status bytes F0..FF.
    ignored_system: u16,
    ignored_channels: u16,
}

impl Filter {
    pub fn ignore(&mut self, kinds: &[Kind]) {
        self.ignored_system = mask(kinds.iter().map(|kind| match kind {
            Kind::Sysex => SYSEX_START,
            Kind::TimeCode => 0xF1,
            Kind::Clock => 0xF8,
            Kind::ActiveSensing => 0xFE,
        }));
    }

    pub fn keep_channels(&mut self, channels: &[u8]) {
        self.ignored_channels = !mask(channels.iter().copied());
    }

    pub const fn passes(self, status: u8) -> bool {
        let ignored = match status::channel(status) {
            Some(_) => self.ignored_channels,
            None => self.ignored_system,
        };
        ignored & 1 << (status & 0x0F) == 0
    }
}

fn mask(bytes: impl Iterator<Item = u8>) -> u16 {
    bytes.fold(0, |mask, byte| mask | 1 << (byte & 0x0F))
}
