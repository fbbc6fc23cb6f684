//! Decodes a single packet into a value with named fields, and encodes it again.

use super::fragment::{Fragment, FragmentPosition, SysexStream};
use super::packet::{MIDI2_VOICE, Packet};
use super::voice::Midi2Voice;
use crate::range::{OutOfRange, at_most, nibble};
use crate::short_message::ShortMessage;

/// A decoded packet. It is to [`Packet`] what [`Message`](crate::message::Message) is to bytes.
///
/// Decoding ignores reserved bits, so encoding again keeps the meaning but may change the bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ump<'a> {
    /// A system message or a MIDI 1.0 channel voice message.
    Midi1 { group: u8, message: ShortMessage },
    /// A MIDI 2.0 channel voice message.
    Midi2 { group: u8, message: Midi2Voice },
    /// One fragment of a SysEx7 or SysEx8 message.
    SysEx { stream: SysexStream, position: FragmentPosition, data: &'a [u8] },
    /// Any other type, and any packet that is not valid for its type.
    Raw(Packet),
}

impl<'a> Ump<'a> {
    pub fn decode(packet: &'a Packet) -> Self {
        Self::decode_known(packet).unwrap_or(Self::Raw(*packet))
    }

    fn decode_known(packet: &'a Packet) -> Option<Self> {
        let group = packet.group();
        let [_, body @ ..] = packet.padded();
        if let Some(Fragment { stream, position, data }) = Fragment::of(packet) {
            return Some(Self::SysEx { stream, position: position?, data: data? });
        }
        if packet.message_type() == MIDI2_VOICE {
            return Some(Self::Midi2 { group, message: Midi2Voice::decode(*body.first_chunk()?)? });
        }
        let message = ShortMessage::from_padded(*body.first_chunk()?)?;
        if packet.message_type() != Packet::type_for(message) {
            return None;
        }
        Some(Self::Midi1 { group, message })
    }

    pub fn encode(self) -> Result<Packet, OutOfRange> {
        let check_group = |group| nibble("the group", group);
        Ok(match self {
            Self::Midi1 { group, message } => Packet::from_short(check_group(group)?, message),
            Self::Midi2 { group, message } => {
                Packet::new(MIDI2_VOICE, check_group(group)?, message.encode()?)
            }
            Self::SysEx { stream, position, data } => {
                let (SysexStream::SysEx7 { group } | SysexStream::SysEx8 { group, .. }) = stream;
                check_group(group)?;
                let len = u32::try_from(data.len()).unwrap_or(u32::MAX);
                at_most("the number of data bytes", len, stream.bytes_per_packet() as u32)?;
                stream.packet(position, data)
            }
            Self::Raw(packet) => packet,
        })
    }
}
