//! The sending end of a network output.

use std::sync::Arc;
use std::time::Instant;

use midiio_core::ump::{Packet, SysexFraming};

use super::directory::NetworkConnection;
use super::driver::{EndpointDriver, LockedEndpoint};
use super::{NetworkProtocol, packing};
use crate::piece_kind::PieceKind;
use crate::{Fragmentation, NetworkOptions, Piece, StopReason, WireFormat, WriteOutcome, Writer};

/// Passes an output's pieces to its endpoint, which transmits them on the caller's thread.
pub(super) struct NetworkWriter {
    /// The id of the output's connection.
    id: u64,
    protocol: &'static NetworkProtocol,
    driver: Arc<EndpointDriver>,
    /// The form of the port's pieces, which may differ from the protocol's.
    wire_format: WireFormat,
    group: u8,
    framing: SysexFraming,
    /// Whether the arbiter refused a piece of the last write.
    was_refused: bool,
}

impl NetworkWriter {
    pub fn new(
        connection: &NetworkConnection,
        wire_format: WireFormat,
        options: &NetworkOptions,
    ) -> Self {
        Self {
            id: connection.id,
            protocol: connection.protocol,
            driver: Arc::clone(&connection.driver),
            wire_format,
            group: options.group,
            framing: options.framing,
            was_refused: false,
        }
    }

    fn write_locked(&mut self, locked: &mut LockedEndpoint, pieces: &[Piece]) -> WriteOutcome {
        if locked.has_ended() || locked.endpoint.has_ended() {
            return WriteOutcome::stopped(StopReason::Gone);
        }
        // The clock is read with the lock held, so that the endpoint never sees time go back.
        let now = Instant::now();
        let capacity = locked.endpoint.capacity(now);
        if capacity == 0 {
            locked.has_blocked_writer = true;
            return WriteOutcome::stopped(StopReason::Full);
        }

        let must_pack = self.wire_format != self.protocol.wire_format;
        let (mut outcome, mut len, mut packets) = (WriteOutcome::default(), 0, Vec::new());
        for Piece { bytes, .. } in pieces {
            let earlier_packets = packets.len();
            if must_pack {
                packing::pack(bytes, self.group, self.framing, &mut packets);
                len += packets.iter().skip(earlier_packets).map(|it| it.len()).sum::<usize>();
            } else {
                len += bytes.len();
            }
            let fits = len <= capacity || outcome.taken == 0;
            let kind = PieceKind::in_format(self.wire_format, bytes);
            if !fits || !locked.arbiter.admit(self.id, kind, now) {
                self.was_refused = fits;
                outcome.stop = fits.then_some(StopReason::Full);
                packets.truncate(earlier_packets);
                break;
            }
            outcome.taken += 1;
        }

        let taken: Vec<&[u8]> = if must_pack {
            packets.iter().map(|packet: &Packet| &**packet).collect()
        } else {
            pieces.iter().take(outcome.taken).map(|piece| piece.bytes).collect()
        };
        if !taken.is_empty() {
            locked.endpoint.send(&taken, &mut locked.actions, now);
        }
        outcome
    }
}

impl Writer for NetworkWriter {
    fn write(&mut self, pieces: &[Piece], _: Instant) -> WriteOutcome {
        self.was_refused = false;
        Arc::clone(&self.driver).with_endpoint(|locked| self.write_locked(locked, pieces))
    }

    fn is_behind_other_sysex(&self) -> bool {
        self.was_refused
    }

    fn fragmentation(&self) -> Fragmentation {
        Fragmentation::InDatagrams(self.protocol.max_sysex_piece)
    }

    /// A peer on another machine may pass SysEx on to a DIN cable, and nothing tells us.
    fn reaches_hardware(&mut self, _: Instant) -> Option<bool> {
        let peers = self.driver.locked.lock().endpoint.peers();
        peers.iter().all(|peer| peer.address.ip().is_loopback()).then_some(false)
    }

    fn is_flushed(&mut self, _: Instant) -> bool {
        let locked = self.driver.locked.lock();
        locked.has_ended() || locked.endpoint.is_flushed()
    }
}
