//! Packets as bytes: big-endian words, split by message type.

use std::ops::Deref;

use super::fragment::Fragment;
use crate::status::{self, SYSEX_START};
use crate::wire::Short;

pub(super) const UTILITY: u8 = 0;
pub(super) const SYSTEM: u8 = 1;
pub(super) const MIDI1_VOICE: u8 = 2;
pub(super) const SYSEX7: u8 = 3;
pub(super) const MIDI2_VOICE: u8 = 4;
pub(super) const DATA128: u8 = 5;

const fn packet_len(message_type: u8) -> usize {
    4 * match message_type {
        0..=2 | 6 | 7 => 1,
        3 | 4 | 8..=0xA => 2,
        0xB | 0xC => 3,
        _ => 4,
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Packet([u8; 16]);

impl Packet {
    /// The first byte, then `body`, then zeros.
    pub(super) fn new(message_type: u8, group: u8, body: impl IntoIterator<Item = u8>) -> Self {
        let mut bytes = [0; 16];
        let given = std::iter::once(message_type << 4 | group & 0x0F).chain(body);
        bytes.iter_mut().zip(given).for_each(|(slot, byte)| *slot = byte);
        Self(bytes)
    }

    /// The packet that the bytes begin with.
    pub fn first_of(bytes: &[u8]) -> Option<Self> {
        Packets::new(bytes).next()?.ok()
    }

    pub fn from_short(group: u8, short: Short) -> Self {
        Self::new(Self::type_for(short), group, short.padded())
    }

    pub(super) const fn type_for(short: Short) -> u8 {
        if short.status() >= 0xF0 { SYSTEM } else { MIDI1_VOICE }
    }

    pub const fn message_type(self) -> u8 {
        self.0[0] >> 4
    }

    pub const fn group(self) -> u8 {
        self.0[0] & 0x0F
    }

    /// The status of the same kind of MIDI 1.0 message, on the same channel.
    pub fn status(self) -> Option<u8> {
        match self.message_type() {
            SYSTEM => Some(self.0[1]).filter(|&status| status > SYSEX_START),
            MIDI1_VOICE | MIDI2_VOICE => Some(0x80 | self.0[1] & 0x0F),
            _ => Fragment::of(&self).map(|_| SYSEX_START),
        }
    }

    pub fn is_real_time(self) -> bool {
        self.status().is_some_and(status::is_real_time)
    }

    pub const fn padded(&self) -> &[u8; 16] {
        &self.0
    }
}

impl Deref for Packet {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        self.0.get(..packet_len(self.message_type())).unwrap_or_default()
    }
}

/// The input ends inside the packet that begins at `offset`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Truncated {
    pub offset: usize,
}

#[derive(Clone, Debug)]
pub struct Packets<'a> {
    bytes: &'a [u8],
    offset: usize,
}

impl<'a> Packets<'a> {
    pub const fn new(bytes: &'a [u8]) -> Self {
        Self { bytes, offset: 0 }
    }

    /// How many bytes have been read.
    pub const fn offset(&self) -> usize {
        self.offset
    }
}

impl Iterator for Packets<'_> {
    type Item = Result<Packet, Truncated>;

    fn next(&mut self) -> Option<Self::Item> {
        let offset = self.offset;
        let first = *self.bytes.get(offset)?;
        let end = offset + packet_len(first >> 4);
        self.offset = end.min(self.bytes.len());
        let body = self.bytes.get(offset + 1..end).ok_or(Truncated { offset });
        Some(body.map(|body| Packet::new(first >> 4, first, body.iter().copied())))
    }
}
