//! Describes how much each kind of server can carry in a period, and how it wants SysEx divided.
//!
//! JACK and PipeWire share an interface but not its limits, and versions of PipeWire differ too.
//! The writer uses a dialect to size its pieces, and the process callback to fill a period.

use midiio_core::status::{SYSEX_END, SYSEX_START};

use crate::WireFormat;
use crate::piece_kind::PieceKind;

/// When JACK mixes several outputs into one input, it drops whatever doesn't fit. Each output
/// therefore leaves part of the buffer to the others.
pub const MAX_BYTES_PER_PERIOD: usize = 16 << 10;
/// The size of the header that PipeWire stores before each event.
const PIPEWIRE_EVENT_HEADER: usize = 16;
/// PipeWire pads each event to a multiple of this size.
const PIPEWIRE_ALIGNMENT: usize = 8;
/// A Universal MIDI Packet for SysEx takes 8 bytes, and carries up to 6 bytes of the message.
const SYSEX_PACKET_SIZE: usize = 8;
const SYSEX_PACKET_PAYLOAD: usize = 6;

/// The way in which a server stores MIDI events. [`super::probe`] finds out which one applies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum JackDialect {
    /// JACK itself.
    Native,
    /// A PipeWire that carries events unchanged, as version 0.3 does.
    PipeWireBytes,
    /// A PipeWire that converts events to Universal MIDI Packets, as version 1.4 does. It drops a
    /// piece of SysEx that doesn't begin with F0 or F7.
    PipeWirePackets,
    /// A PipeWire that did not pass the probe's SysEx in pieces, so SysEx must be sent whole.
    PipeWireWholeSysex,
}

impl JackDialect {
    /// The bytes that an output may use in one period, if its port takes events of up to
    /// `max_event_size` bytes.
    ///
    /// PipeWire copies a period's events into the connection's buffer without checking that they
    /// fit, and that buffer may be a quarter of the port's. The budget is half of that quarter,
    /// which leaves a margin.
    pub fn budget(self, max_event_size: usize) -> usize {
        if self == Self::Native {
            return max_event_size.min(MAX_BYTES_PER_PERIOD);
        }
        let port_buffer_size = max_event_size.next_multiple_of(1024).min(32 << 10);
        port_buffer_size / 8
    }

    /// How much of the budget an event of `len` bytes uses.
    pub const fn cost(self, len: usize) -> usize {
        match self {
            Self::Native => len,
            Self::PipeWireBytes => PIPEWIRE_EVENT_HEADER + len.next_multiple_of(PIPEWIRE_ALIGNMENT),
            Self::PipeWirePackets | Self::PipeWireWholeSysex => {
                (PIPEWIRE_EVENT_HEADER + SYSEX_PACKET_SIZE) * len.div_ceil(SYSEX_PACKET_PAYLOAD)
            }
        }
    }

    /// The largest piece of SysEx that fits in one period together with its [`Self::prefix`].
    pub fn max_piece_len(self, max_event_size: usize) -> usize {
        let budget = self.budget(max_event_size);
        match self {
            Self::Native => budget,
            Self::PipeWireBytes => budget.saturating_sub(PIPEWIRE_EVENT_HEADER),
            Self::PipeWirePackets | Self::PipeWireWholeSysex => {
                let packets = budget / self.cost(1);
                (packets * SYSEX_PACKET_PAYLOAD).saturating_sub(1)
            }
        }
    }

    /// The byte, if any, that must precede `piece` for the server to pass it on. The server removes
    /// that byte again.
    pub fn prefix(self, piece: &[u8]) -> &'static [u8] {
        match (self, piece) {
            (Self::PipeWirePackets, [SYSEX_START]) => &[SYSEX_START],
            (Self::PipeWirePackets, _) if PieceKind::is_continuation(WireFormat::Bytes, piece) => {
                &[SYSEX_END]
            }
            _ => &[],
        }
    }
}

#[cfg(test)]
mod tests {
    use super::JackDialect::{PipeWireBytes, PipeWirePackets, PipeWireWholeSysex};

    #[test]
    fn the_largest_piece_fits_the_smallest_connection_buffer() {
        for dialect in [PipeWireBytes, PipeWirePackets, PipeWireWholeSysex] {
            for frames in [256, 2048, 8192, 65536] {
                let capacity = frames * 4 - 32;
                let piece = vec![0; dialect.max_piece_len(capacity)];
                let cost = dialect.cost(dialect.prefix(&piece).len() + piece.len());
                assert!(piece.len() > 8 && cost <= dialect.budget(capacity) && cost <= frames / 2);
            }
        }
    }
}
