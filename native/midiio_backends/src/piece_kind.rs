//! Classifies the pieces that a writer is given, or that a reader receives.
//!
//! A backend must know where a SysEx starts and ends, because only real-time messages may come
//! between its pieces.

use midiio_core::status::{self, SYSEX_END};
use midiio_core::ump::{Fragment, FragmentPosition, Packet};

use crate::WireFormat;

/// The role of one piece in a MIDI stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PieceKind {
    /// A real-time message, which may appear inside a SysEx.
    RealTime,
    /// Any other complete message that is not a SysEx.
    Short,
    /// The start or the middle of a SysEx.
    SysEx,
    /// The last piece of a SysEx, or a whole SysEx.
    SysExEnd,
}

impl PieceKind {
    /// Classifies a piece of a MIDI 1.0 byte stream.
    pub fn of(piece: &[u8]) -> Self {
        match *piece {
            [first] if status::is_real_time(first) => Self::RealTime,
            [first, ..] if status::message_len(first).is_some() => Self::Short,
            [.., SYSEX_END] => Self::SysExEnd,
            _ => Self::SysEx,
        }
    }

    /// Classifies a piece that holds either bytes or one packet, as `wire_format` says.
    pub fn in_format(wire_format: WireFormat, piece: &[u8]) -> Self {
        let Some(packet) = as_packet(wire_format, piece) else { return Self::of(piece) };
        match Fragment::of(&packet).map(|fragment| fragment.position) {
            Some(Some(FragmentPosition::Start | FragmentPosition::Continue)) => Self::SysEx,
            Some(_) => Self::SysExEnd,
            None if packet.is_real_time() => Self::RealTime,
            None => Self::Short,
        }
    }

    /// Whether the piece continues or ends a SysEx that an earlier piece started.
    #[cfg(target_os = "linux")]
    pub fn is_continuation(wire_format: WireFormat, piece: &[u8]) -> bool {
        match as_packet(wire_format, piece) {
            Some(packet) => Fragment::of(&packet).is_some_and(|fragment| {
                matches!(
                    fragment.position,
                    Some(FragmentPosition::Continue | FragmentPosition::End)
                )
            }),
            None => {
                piece.first().is_some_and(|&first| first == SYSEX_END || !status::is_status(first))
            }
        }
    }

    #[cfg(target_os = "linux")]
    pub const fn is_sysex(self) -> bool {
        matches!(self, Self::SysEx | Self::SysExEnd)
    }
}

#[inline]
fn as_packet(wire_format: WireFormat, piece: &[u8]) -> Option<Packet> {
    match wire_format {
        WireFormat::Packets => Packet::first_of(piece),
        WireFormat::Bytes => None,
    }
}
