//! What each kind of server can carry. JACK 2 and PipeWire share an interface, not its limits.

use midiio_core::status::{SYSEX_END, SYSEX_START};

use crate::Cargo;
use crate::part::Part;

/// JACK drops what doesn't fit when it mixes outputs into an input, so each leaves room for others.
pub const MOST_BYTES_PER_PERIOD: usize = 16 << 10;
/// PipeWire's header for each event, and the multiple to which it pads one.
const HEADER: usize = 16;
const PADDING: usize = 8;
/// The bytes of SysEx in one packet.
const PACKET: usize = 6;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dialect {
    Jack,
    /// PipeWire that carries events as they are, as 0.3 does.
    Bytes,
    /// PipeWire that makes packets of them, as 1.4 does. It drops a piece of SysEx that doesn't
    /// begin with F0 or F7.
    Packets,
    /// PipeWire that passed no SysEx in pieces when it was tried.
    WholeOnly,
}

impl Dialect {
    /// What an output may write in a period, to a port whose largest event is `capacity`.
    ///
    /// PipeWire copies a period's events unchecked into the link's buffer, which may be a quarter
    /// of the port's. Half of that is the margin.
    pub fn budget(self, capacity: usize) -> usize {
        match self {
            Self::Jack => capacity.min(MOST_BYTES_PER_PERIOD),
            _ => capacity.next_multiple_of(1024).min(32 << 10) / 8,
        }
    }

    /// What an event takes of the budget.
    pub const fn cost(self, len: usize) -> usize {
        match self {
            Self::Jack => len,
            Self::Bytes => HEADER + len.next_multiple_of(PADDING),
            Self::Packets | Self::WholeOnly => (HEADER + PADDING) * len.div_ceil(PACKET),
        }
    }

    /// The largest piece that fits a period, with its mark.
    pub fn largest_piece(self, capacity: usize) -> usize {
        let budget = self.budget(capacity);
        match self {
            Self::Jack => budget,
            Self::Bytes => budget.saturating_sub(HEADER),
            Self::Packets | Self::WholeOnly => (budget / self.cost(1) * PACKET).saturating_sub(1),
        }
    }

    /// What must stand before a piece for it to pass. The server takes it away again.
    pub fn mark(self, piece: &[u8]) -> &'static [u8] {
        match (self, piece) {
            (Self::Packets, [SYSEX_START]) => &[SYSEX_START],
            (Self::Packets, _) if Part::is_sequel(Cargo::Bytes, piece) => &[SYSEX_END],
            _ => &[],
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_largest_piece_fits_the_smallest_buffer_of_a_link() {
        for dialect in [Dialect::Bytes, Dialect::Packets, Dialect::WholeOnly] {
            for frames in [256, 2048, 8192, 65536] {
                let capacity = frames * 4 - 32;
                let piece = vec![0; dialect.largest_piece(capacity)];
                let cost = dialect.cost(dialect.mark(&piece).len() + piece.len());
                assert!(piece.len() > 8 && cost <= dialect.budget(capacity) && cost <= frames / 2);
            }
        }
    }
}
