//! The layout of SysEx7 and SysEx8 packets, and the splitting of a SysEx into them.
//!
//! The second byte of such a packet holds its position in the message in the high four bits, and a
//! count of bytes in the low four. In SysEx7 the data follows at once. In SysEx8 a stream id comes
//! first, and the count includes it.

use std::ops::Range;

use super::packet::{DATA128, Packet, SYSEX7};

const SYSEX7_BYTES_PER_PACKET: usize = 6;
const SYSEX8_BYTES_PER_PACKET: usize = 13;
const COUNT_MASK: u8 = 0x0F;

/// Whether the data of SysEx7 packets includes the message's F0 and F7.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum SysexFraming {
    /// The packets carry only the payload, as the standard requires.
    #[default]
    Standard,
    /// The packets carry F0 and F7 too, as they do with some drivers.
    Inclusive,
}

/// Which part of its SysEx a packet carries. Each discriminant is the standard's status code.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FragmentPosition {
    /// The whole message fits in this packet.
    Complete = 0,
    Start = 1,
    Continue = 2,
    End = 3,
}

impl FragmentPosition {
    const fn from_status(status: u8) -> Option<Self> {
        match status {
            0 => Some(Self::Complete),
            1 => Some(Self::Start),
            2 => Some(Self::Continue),
            3 => Some(Self::End),
            _ => None,
        }
    }

    /// Whether this is the last packet of its message.
    pub const fn ends(self) -> bool {
        matches!(self, Self::Complete | Self::End)
    }
}

/// Identifies the sequence that a SysEx packet belongs to. A stream carries one message at a time,
/// but the packets of different streams may be interleaved.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SysexStream {
    SysEx7 { group: u8 },
    SysEx8 { group: u8, id: u8 },
}

impl SysexStream {
    pub(super) const fn bytes_per_packet(self) -> usize {
        match self {
            Self::SysEx7 { .. } => SYSEX7_BYTES_PER_PACKET,
            Self::SysEx8 { .. } => SYSEX8_BYTES_PER_PACKET,
        }
    }

    /// Builds a packet of this stream. `data` must fit: 6 bytes for SysEx7, and 13 for SysEx8.
    pub fn packet(self, position: FragmentPosition, data: &[u8]) -> Packet {
        let header = (position as u8) << 4 | data.len() as u8;
        let data = data.iter().copied();
        match self {
            Self::SysEx7 { group } => Packet::new(SYSEX7, group, [header].into_iter().chain(data)),
            // The count includes the stream id.
            Self::SysEx8 { group, id } => {
                Packet::new(DATA128, group, [header + 1, id].into_iter().chain(data))
            }
        }
    }
}

/// The fields of a SysEx packet. An invalid packet still has a stream, so that the assembler knows
/// which message it has corrupted.
#[derive(Clone, Copy, Debug)]
pub struct Fragment<'a> {
    pub stream: SysexStream,
    /// `None` if the packet's status is undefined.
    pub position: Option<FragmentPosition>,
    /// `None` if the packet's byte count is impossible.
    pub data: Option<&'a [u8]>,
}

impl<'a> Fragment<'a> {
    /// Returns `None` unless the packet is SysEx7 or SysEx8.
    pub fn of(packet: &'a Packet) -> Option<Self> {
        if !packet.is_sysex() {
            return None;
        }
        let [_, header, body @ ..] = packet.padded();
        let group = packet.group();
        let count = usize::from(header & COUNT_MASK);
        let (stream, data) = if packet.message_type() == SYSEX7 {
            let data = if count <= SYSEX7_BYTES_PER_PACKET { body.get(..count) } else { None };
            (SysexStream::SysEx7 { group }, data)
        } else {
            (SysexStream::SysEx8 { group, id: body[0] }, body.get(1..count))
        };
        Some(Self { stream, position: FragmentPosition::from_status(header >> 4), data })
    }
}

/// An iterator that splits one SysEx into packets. Even an empty payload gives one packet.
///
/// `B` may own the bytes, so that a caller can keep the iterator and take packets as it needs them.
#[derive(Debug)]
pub struct Fragments<B> {
    stream: SysexStream,
    bytes: B,
    /// The part of `bytes` that is not yet in a packet, or `None` after the last packet.
    remaining: Option<Range<usize>>,
    started: bool,
}

impl<B: AsRef<[u8]>> Fragments<B> {
    /// Splits a whole SysEx, which must include its F0 and F7.
    pub fn sysex7(group: u8, framing: SysexFraming, message: B) -> Self {
        let len = message.as_ref().len();
        let remaining = Some(match framing {
            SysexFraming::Standard => 1..len.saturating_sub(1),
            SysexFraming::Inclusive => 0..len,
        });
        Self { stream: SysexStream::SysEx7 { group }, bytes: message, remaining, started: false }
    }

    /// Splits a SysEx8 payload, which has no F0 or F7.
    pub fn sysex8(group: u8, id: u8, payload: B) -> Self {
        let stream = SysexStream::SysEx8 { group, id };
        let remaining = Some(0..payload.as_ref().len());
        Self { stream, bytes: payload, remaining, started: false }
    }

    pub const fn is_finished(&self) -> bool {
        self.remaining.is_none()
    }
}

impl<B: AsRef<[u8]>> Iterator for Fragments<B> {
    type Item = Packet;

    fn next(&mut self) -> Option<Packet> {
        let remaining = self.remaining.take()?;
        let end = remaining.end.min(remaining.start + self.stream.bytes_per_packet());
        let has_more = end < remaining.end;
        if has_more {
            self.remaining = Some(end..remaining.end);
        }
        let position = match (self.started, has_more) {
            (false, false) => FragmentPosition::Complete,
            (false, true) => FragmentPosition::Start,
            (true, true) => FragmentPosition::Continue,
            (true, false) => FragmentPosition::End,
        };
        self.started = true;
        let data = self.bytes.as_ref().get(remaining.start..end)?;
        Some(self.stream.packet(position, data))
    }
}
