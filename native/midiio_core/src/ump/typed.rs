//! A packet's meaning.

use super::fragment::{Fragment, Place, Stream};
use super::packet::{MIDI2_VOICE, Packet};
use super::voice::Voice;
use crate::range::{OutOfRange, at_most, nibble};
use crate::wire::Short;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ump<'a> {
    /// A system message or a MIDI 1.0 channel voice message.
    Midi1 {
        group: u8,
        message: Short,
    },
    Midi2 {
        group: u8,
        message: Voice,
    },
    SysEx {
        stream: Stream,
        place: Place,
        data: &'a [u8],
    },
    /// Any other type, and any packet that is not valid for its type.
    Raw(Packet),
}

impl<'a> Ump<'a> {
    pub fn decode(packet: &'a Packet) -> Self {
        Self::understand(packet).unwrap_or(Self::Raw(*packet))
    }

    fn understand(packet: &'a Packet) -> Option<Self> {
        let group = packet.group();
        let [_, body @ ..] = packet.padded();
        if let Some(Fragment { stream, place, data }) = Fragment::of(packet) {
            return Some(Self::SysEx { stream, place: place?, data: data? });
        }
        if packet.message_type() == MIDI2_VOICE {
            return Some(Self::Midi2 { group, message: Voice::decode(*body.first_chunk()?)? });
        }
        let message = Short::from_padded(*body.first_chunk()?)?;
        (packet.message_type() == Packet::type_for(message))
            .then_some(Self::Midi1 { group, message })
    }

    pub fn encode(self) -> Result<Packet, OutOfRange> {
        let checked = |group| nibble("the group", group);
        Ok(match self {
            Self::Midi1 { group, message } => Packet::from_short(checked(group)?, message),
            Self::Midi2 { group, message } => {
                Packet::new(MIDI2_VOICE, checked(group)?, message.encode()?)
            }
            Self::SysEx { stream, place, data } => {
                let (Stream::SysEx7 { group } | Stream::SysEx8 { group, .. }) = stream;
                checked(group)?;
                let len = u32::try_from(data.len()).unwrap_or(u32::MAX);
                at_most("the number of data bytes", len, stream.bytes_per_packet() as u32)?;
                stream.packet(place, data)
            }
            Self::Raw(packet) => packet,
        })
    }
}
