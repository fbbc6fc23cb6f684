//! MIDI 1.0 messages of up to three bytes, which is every message except SysEx.
//!
//! The type has its own module because both packets and raw messages are built on it. Other crates
//! import it from [`crate::raw_message`].

use std::ops::Deref;

use crate::status::{self, CHANNEL_MASK, CONTROL_CHANGE, DATA_MAX, controller};

/// A valid message of one to three bytes. It dereferences to exactly those bytes.
///
/// The bytes are stored *padded* with zeros to a length of three, so equal messages compare equal.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ShortMessage([u8; 3]);

impl ShortMessage {
    /// Returns `None` unless the bytes are exactly one short message.
    #[inline]
    pub fn from_slice(bytes: &[u8]) -> Option<Self> {
        let padded = match *bytes {
            [status, first, second] => [status, first, second],
            [status, first] => [status, first, 0],
            [status] => [status, 0, 0],
            _ => return None,
        };
        let [status, first, second] = padded;
        let is_valid =
            status::message_len(status) == Some(bytes.len()) && (first | second) <= DATA_MAX;
        is_valid.then_some(Self(padded))
    }

    /// Uses as many bytes as the status requires, and ignores the rest. Returns `None` if they are
    /// not a valid message.
    #[inline]
    pub fn from_padded(padded: [u8; 3]) -> Option<Self> {
        let [status, first, _] = padded;
        let bytes = match status::message_len(status)? {
            1 => [status, 0, 0],
            2 => [status, first, 0],
            _ => padded,
        };
        let [_, data @ ..] = bytes;
        data.is_ascii().then_some(Self(bytes))
    }

    /// The caller guarantees that the message is valid and that its unused bytes are zero.
    pub(crate) const fn new_unchecked(padded: [u8; 3]) -> Self {
        Self(padded)
    }

    /// Makes a control change. Each argument is truncated to the width of its field.
    pub const fn control_change(channel: u8, controller: u8, value: u8) -> Self {
        Self([CONTROL_CHANGE | (channel & CHANNEL_MASK), controller & DATA_MAX, value & DATA_MAX])
    }

    /// The four control changes that set a registered (RPN) or non-registered (NRPN) parameter.
    /// The first two select the parameter, and the last two carry its 14-bit value.
    pub const fn parameter(
        channel: u8,
        registered: bool,
        [bank, index]: [u8; 2],
        value: u16,
    ) -> [Self; 4] {
        let (bank_controller, index_controller) = if registered {
            (controller::RPN_MSB, controller::RPN_LSB)
        } else {
            (controller::NRPN_MSB, controller::NRPN_LSB)
        };
        [
            Self::control_change(channel, bank_controller, bank),
            Self::control_change(channel, index_controller, index),
            Self::control_change(channel, controller::DATA_MSB, (value >> 7) as u8),
            Self::control_change(channel, controller::DATA_LSB, value as u8),
        ]
    }

    pub const fn padded(self) -> [u8; 3] {
        self.0
    }

    /// The two bytes after the status, of which the unused ones are zero.
    pub(crate) const fn padded_data(&self) -> &[u8; 2] {
        let [_, data @ ..] = &self.0;
        data
    }

    pub const fn status(self) -> u8 {
        self.0[0]
    }

    pub const fn is_real_time(self) -> bool {
        status::is_real_time(self.status())
    }
}

impl Deref for ShortMessage {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        let len = status::message_len(self.status()).unwrap_or(0);
        self.0.get(..len).unwrap_or_default()
    }
}
