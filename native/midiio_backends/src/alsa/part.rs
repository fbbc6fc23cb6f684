//! What a piece is to the stream that it belongs to.

use midiio_core::status::{self, SYSEX_END};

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

    pub const fn is_sysex(self) -> bool {
        matches!(self, Self::SysEx | Self::SysExEnd)
    }
}
