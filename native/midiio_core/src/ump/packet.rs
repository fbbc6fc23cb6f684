//! A packet as bytes, and the splitting of a byte slice into packets.
//!
//! The words of a packet are big-endian. This module reads only a packet's header; the modules
//! that build on it decode the rest.

use std::fmt;
use std::ops::Deref;

use crate::short_message::ShortMessage;
use crate::status::{self, CHANNEL_MASK, NOTE_OFF, SYSEX_START};

// The message types. The numbers that are missing here are reserved.
pub(super) const UTILITY: u8 = 0x0;
pub(super) const SYSTEM: u8 = 0x1;
pub(super) const MIDI1_VOICE: u8 = 0x2;
pub(super) const SYSEX7: u8 = 0x3;
pub(super) const MIDI2_VOICE: u8 = 0x4;
/// SysEx8 and mixed data sets share this type.
pub(super) const DATA128: u8 = 0x5;
const FLEX_DATA: u8 = 0xD;
const UMP_STREAM: u8 = 0xF;

// The statuses that mark a `DATA128` packet as a part of a mixed data set.
const MIXED_DATA_HEADER: u8 = 0x8;
const MIXED_DATA_PAYLOAD: u8 = 0x9;

pub(super) const GROUP_COUNT: usize = 16;
const GROUP_MASK: u8 = 0x0F;
const WORD_LEN: usize = 4;
const MAX_PACKET_LEN: usize = 4 * WORD_LEN;

/// The length of a packet in bytes. The standard fixes it for the reserved types too.
const fn packet_len(message_type: u8) -> usize {
    let words = match message_type {
        UTILITY | SYSTEM | MIDI1_VOICE | 0x6 | 0x7 => 1,
        SYSEX7 | MIDI2_VOICE | 0x8..=0xA => 2,
        0xB | 0xC => 3,
        DATA128 | FLEX_DATA | 0xE | UMP_STREAM.. => 4,
    };
    words * WORD_LEN
}

/// One Universal MIDI Packet of any type. It dereferences to its 4 to 16 bytes.
///
/// A packet always has the right length for its type, but its contents are not validated.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Packet([u8; MAX_PACKET_LEN]);

impl Packet {
    /// Builds a packet. `body` is what follows the first byte, and is padded with zeros.
    pub(super) fn new(message_type: u8, group: u8, body: impl IntoIterator<Item = u8>) -> Self {
        let mut bytes = [0; MAX_PACKET_LEN];
        let first = (message_type << 4) | (group & GROUP_MASK);
        for (target, byte) in bytes.iter_mut().zip(std::iter::once(first).chain(body)) {
            *target = byte;
        }
        Self(bytes)
    }

    /// The packet at the start of `bytes`, or `None` if they hold no whole packet.
    pub fn first_of(bytes: &[u8]) -> Option<Self> {
        Packets::new(bytes).next()?.ok()
    }

    /// Wraps a short message in a packet without translating it.
    pub fn from_short(group: u8, short: ShortMessage) -> Self {
        Self::new(Self::type_for(short), group, short.padded())
    }

    /// The message type of the packet that wraps `short`.
    pub(super) const fn type_for(short: ShortMessage) -> u8 {
        if status::is_system(short.status()) { SYSTEM } else { MIDI1_VOICE }
    }

    pub const fn message_type(self) -> u8 {
        self.0[0] >> 4
    }

    pub const fn group(self) -> u8 {
        self.0[0] & GROUP_MASK
    }

    /// Whether this is a SysEx7 or SysEx8 packet, valid or not.
    pub(super) const fn is_sysex(self) -> bool {
        match self.message_type() {
            SYSEX7 => true,
            DATA128 => !matches!(self.0[1] >> 4, MIXED_DATA_HEADER | MIXED_DATA_PAYLOAD),
            _ => false,
        }
    }

    /// A MIDI 1.0 status byte that classifies the packet, so that filters and queues can treat
    /// packets and bytes alike.
    ///
    /// A system message gives its own status, and a SysEx packet gives F0. Every channel message
    /// gives the note-off status of its channel, so only the channel is meaningful. Other packets
    /// give `None`.
    pub fn status(self) -> Option<u8> {
        let status = self.0[1];
        match self.message_type() {
            SYSTEM if status > SYSEX_START => Some(status),
            MIDI1_VOICE | MIDI2_VOICE => Some(NOTE_OFF | (status & CHANNEL_MASK)),
            _ if self.is_sysex() => Some(SYSEX_START),
            _ => None,
        }
    }

    pub fn is_real_time(self) -> bool {
        self.status().is_some_and(status::is_real_time)
    }

    /// The packet's bytes, followed by zeros up to the length of the longest packet.
    pub const fn padded(&self) -> &[u8; MAX_PACKET_LEN] {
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
pub struct TruncatedPacket {
    pub offset: usize,
}

impl fmt::Display for TruncatedPacket {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "the input ends inside the packet at offset {}", self.offset)
    }
}

impl std::error::Error for TruncatedPacket {}

/// An iterator over the packets in a byte slice. Only its last item can be an error.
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
    type Item = Result<Packet, TruncatedPacket>;

    fn next(&mut self) -> Option<Self::Item> {
        let offset = self.offset;
        let first = *self.bytes.get(offset)?;
        let (message_type, group) = (first >> 4, first & GROUP_MASK);
        let end = offset + packet_len(message_type);
        self.offset = end.min(self.bytes.len());
        Some(match self.bytes.get(offset + 1..end) {
            Some(body) => Ok(Packet::new(message_type, group, body.iter().copied())),
            None => Err(TruncatedPacket { offset }),
        })
    }
}
