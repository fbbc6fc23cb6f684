//! What a piece is to the stream that it belongs to.

use midiio_core::status::{self, SYSEX_END};
use midiio_core::ump::{Fragment, Packet, Place};

use crate::Cargo;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Part {
    RealTime,
    Short,
    /// More of this SysEx follows.
    SysEx,
    SysExEnd,
}

impl Part {
    pub fn of(piece: &[u8]) -> Self {
        match *piece {
            [first] if status::is_real_time(first) => Self::RealTime,
            [first, ..] if status::message_len(first).is_some() => Self::Short,
            [.., SYSEX_END] => Self::SysExEnd,
            _ => Self::SysEx,
        }
    }

    pub fn carried_as(cargo: Cargo, piece: &[u8]) -> Self {
        let packet = (cargo == Cargo::Packets).then(|| Packet::first_of(piece)).flatten();
        let Some(packet) = packet else { return Self::of(piece) };
        match Fragment::of(&packet).map(|fragment| fragment.place) {
            Some(Some(Place::Start | Place::Continue)) => Self::SysEx,
            Some(_) => Self::SysExEnd,
            None if packet.is_real_time() => Self::RealTime,
            None => Self::Short,
        }
    }

    /// Whether the piece means nothing without the start of its SysEx.
    pub fn is_sequel(cargo: Cargo, piece: &[u8]) -> bool {
        let packet = (cargo == Cargo::Packets).then(|| Packet::first_of(piece)).flatten();
        match packet {
            Some(packet) => Fragment::of(&packet)
                .is_some_and(|it| matches!(it.place, Some(Place::Continue | Place::End))),
            None => piece.first().is_some_and(|&it| it == SYSEX_END || !status::is_status(it)),
        }
    }

    pub const fn is_sysex(self) -> bool {
        matches!(self, Self::SysEx | Self::SysExEnd)
    }
}
