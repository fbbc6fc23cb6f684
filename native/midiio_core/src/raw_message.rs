//! A validated message as its exact bytes.
//!
//! Ports queue, write and deliver messages in this form, so a message arrives byte for byte as it
//! was sent. [`crate::message`] gives a view with named fields.

use std::ops::Deref;

pub use crate::short_message::ShortMessage;
use crate::status::{self, SONG_POSITION, SONG_SELECT, SYSEX_DELIMITERS_LEN};
use crate::syntax::{self, ParseError};
use crate::ump::{Fragments, Packet, SysexFraming, SysexPackets};

/// One message that owns its bytes, and dereferences to them.
///
/// The first two variants are MIDI 1.0 bytes. The last two occur only on ports that carry Universal
/// MIDI Packets. Only the SysEx variants allocate.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum RawMessage {
    Short(ShortMessage),
    /// A SysEx, including F0 and F7.
    SysEx(Vec<u8>),
    /// A single packet.
    Packet(Packet),
    /// Consecutive packets of one SysEx.
    SysexPackets(Box<SysexPackets>),
}

impl From<Packet> for RawMessage {
    fn from(packet: Packet) -> Self {
        match SysexPackets::begin(packet) {
            Some(packets) => Self::SysexPackets(Box::new(packets)),
            None => Self::Packet(packet),
        }
    }
}

impl RawMessage {
    /// Validates and copies bytes that must be exactly one complete MIDI 1.0 message.
    #[inline]
    pub fn parse(bytes: &[u8]) -> Result<Self, ParseError> {
        match ShortMessage::from_slice(bytes) {
            Some(short) => Ok(Self::Short(short)),
            None => syntax::split(bytes).map(|_| Self::SysEx(bytes.to_vec())),
        }
    }

    /// Validates like [`RawMessage::parse`], but copies nothing.
    #[inline]
    pub fn check(bytes: &[u8]) -> Result<(), ParseError> {
        if ShortMessage::from_slice(bytes).is_some() {
            Ok(())
        } else {
            syntax::split(bytes).map(drop)
        }
    }

    /// Makes a message of each packet, except that consecutive packets of a SysEx become one.
    pub fn of_packets(packets: impl Iterator<Item = Packet>) -> Vec<Self> {
        let mut messages: Vec<Self> = Vec::new();
        for packet in packets {
            if !messages.last_mut().is_some_and(|last| last.extend(packet)) {
                messages.push(packet.into());
            }
        }
        messages
    }

    /// Appends `packet` if it continues the SysEx packets in `self`, and returns whether it did.
    pub fn extend(&mut self, packet: Packet) -> bool {
        match self {
            Self::SysexPackets(packets) => packets.extend(packet),
            _ => false,
        }
    }

    /// Converts MIDI 1.0 bytes to packets of the MIDI 1.0 protocol, which is lossless. Packets are
    /// returned unchanged.
    #[must_use]
    pub fn packed(self, group: u8, framing: SysexFraming) -> Self {
        match self {
            Self::Short(short) => Self::Packet(Packet::from_short(group, short)),
            Self::SysEx(bytes) => Self::of_packets(Fragments::sysex7(group, framing, &bytes))
                .pop()
                .unwrap_or(Self::SysEx(bytes)),
            packets => packets,
        }
    }

    /// The status byte. For packets, see [`Packet::status`].
    #[inline]
    pub fn status(&self) -> Option<u8> {
        match self {
            Self::Short(short) => Some(short.status()),
            Self::SysEx(_) | Self::SysexPackets(_) => Some(status::SYSEX_START),
            Self::Packet(packet) => packet.status(),
        }
    }

    pub fn is_real_time(&self) -> bool {
        self.status().is_some_and(status::is_real_time)
    }

    /// Whether it is a song position or a song select.
    pub fn sets_position(&self) -> bool {
        matches!(self.status(), Some(SONG_POSITION | SONG_SELECT))
    }

    /// What to send to terminate this SysEx when only a part of it has been sent. For bytes that is
    /// a lone F7, which is not a valid message by itself. Returns `None` for other messages.
    pub fn early_end(&self) -> Option<Self> {
        match self {
            Self::SysEx(_) => Some(Self::SysEx(vec![status::SYSEX_END])),
            Self::SysexPackets(packets) => packets.early_end().map(Self::from),
            Self::Short(_) | Self::Packet(_) => None,
        }
    }

    /// Whether this is a SysEx, as bytes or as packets.
    #[inline(always)]
    pub const fn is_sysex(&self) -> bool {
        matches!(self, Self::SysEx(_) | Self::SysexPackets(_))
    }

    /// The number of bytes that a SysEx occupies, including any packet headers and padding. It is
    /// 0 for any other message.
    #[inline]
    pub fn sysex_len(&self) -> usize {
        match self {
            Self::Short(_) | Self::Packet(_) => 0,
            Self::SysEx(_) | Self::SysexPackets(_) => self.len(),
        }
    }

    /// The size to compare with a `max_sysex` limit: the data plus F0 and F7, without packet
    /// headers or padding. It is 0 for a message that is not SysEx.
    pub fn sysex_size(&self) -> usize {
        match self {
            Self::SysexPackets(packets) => packets.data_len() + SYSEX_DELIMITERS_LEN,
            _ => self.sysex_len(),
        }
    }
}

impl Deref for RawMessage {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match self {
            Self::Short(short) => short,
            Self::SysEx(bytes) => bytes,
            Self::Packet(packet) => packet,
            Self::SysexPackets(packets) => packets,
        }
    }
}
