//! The sending end of an ALSA output.
//!
//! It encodes pieces as sequencer events, and writes as many in one system call as the receivers
//! have space for.

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use midiio_core::message::Message;
use midiio_core::raw_message::ShortMessage;

use super::coalesce::CoalescedBatch;
use super::event::{self, ALL_SUBSCRIBERS};
use super::flow_control::AlsaFlowControl;
use super::kernel::{self, SeqAddress};
use super::sequencer::Sequencer;
use crate::piece_kind::PieceKind;
use crate::{Fragmentation, OutputEvents, Piece, StopReason, WireFormat, WriteOutcome, Writer};

/// The kernel itself cuts SysEx into pieces of this size, so every program can handle them.
const SYSEX_PIECE_BYTES: usize = 256;
/// How long a connection is assumed to exist without asking the kernel.
const CONNECTION_CHECK_INTERVAL: Duration = Duration::from_millis(20);

/// How many pieces were taken, and why the next one was not.
type WriteProgress = (usize, Option<StopReason>);

/// Writes the events of one of our ports.
///
/// Each batch first tries a fast path for short messages, and whatever is left takes the general
/// path. No path may block. So each one takes [`Sequencer::try_nonblocking`] first, and the writer
/// answers [`StopReason::Full`] while the client is being reconfigured.
pub struct AlsaWriter {
    sequencer: Arc<Sequencer>,
    from: SeqAddress,
    /// A virtual port addresses all its subscribers. A connected port addresses its target, so that
    /// the write fails when the target has gone.
    to: SeqAddress,
    flow_control: AlsaFlowControl,
    next_connection_check: Instant,
    /// A reusable buffer for the encoded events of one system call, which is at most one batch.
    events: Vec<u8>,
}

impl AlsaWriter {
    pub fn new(
        sequencer: Arc<Sequencer>,
        from: SeqAddress,
        target: Option<SeqAddress>,
        wire_format: WireFormat,
        output: Arc<dyn OutputEvents>,
    ) -> Self {
        let mut flow_control = AlsaFlowControl::new(from, target, wire_format, output);
        let now = Instant::now();
        // Looking up the receivers requests the first sample of a device's buffer level, so that
        // the first note does not have to wait for it.
        flow_control.reaches_hardware(sequencer.as_fd(), now);
        Self {
            sequencer,
            from,
            to: target.unwrap_or(ALL_SUBSCRIBERS),
            flow_control,
            next_connection_check: now + CONNECTION_CHECK_INTERVAL,
            events: Vec::new(),
        }
    }

    /// The kernel gives a closed port's address to the next new port, and would deliver our events
    /// to that one. A scan also notices the lost connection, but it can be late on a busy machine.
    #[cold]
    fn has_lost_connection(&mut self, now: Instant) -> bool {
        let Some(_guard) = self.sequencer.try_nonblocking() else { return false };
        if !self.flow_control.is_connected(self.sequencer.as_fd()) {
            return true;
        }
        self.next_connection_check = now + CONNECTION_CHECK_INTERVAL;
        false
    }

    /// The general path, which handles any pieces and any receivers.
    fn write_general(&mut self, mut pieces: &[Piece], now: Instant) -> WriteProgress {
        let Self { sequencer, from, to, flow_control, events, .. } = self;
        let Some(_guard) = sequencer.try_nonblocking() else { return (0, Some(StopReason::Full)) };
        let fd = sequencer.as_fd();
        let may_be_coalesced = flow_control.writes_to_cable();
        let mut total_taken = 0;
        while !pieces.is_empty() {
            let allowed = match flow_control.begin_write(fd, pieces, now) {
                Ok(count) => pieces.get(..count).unwrap_or(pieces),
                Err(stop) => return (total_taken, Some(stop)),
            };
            if may_be_coalesced && flow_control.has_excluded_receiver() {
                // The cable has just been excluded. Its losses are counted by the piece, so the
                // messages must be offered again, and they will not be coalesced then.
                flow_control.end_write(now);
                return (total_taken, Some(StopReason::Full));
            }
            let copies = encode_pieces(flow_control, allowed, *from, *to, events);
            let written = if events.is_empty() { 0 } else { kernel::write(fd, events) };
            let (taken, stop) = record_write(flow_control, fd, allowed, copies, written);
            flow_control.end_write(now);
            total_taken += taken;
            if stop.is_some() {
                return (total_taken, stop);
            }
            pieces = pieces.get(taken..).unwrap_or_default();
        }
        (total_taken, None)
    }

    /// Like [`Self::write_general`], but it first joins short messages if they go to a cable.
    fn write_coalescing(&mut self, pieces: &[Piece], now: Instant) -> WriteProgress {
        if let [_, second, ..] = pieces
            && self.flow_control.writes_to_cable()
            && !PieceKind::of(second.bytes).is_sysex()
        {
            let batch = CoalescedBatch::join(pieces.iter().copied());
            let joined: Vec<_> = batch.events().map(|bytes| Piece { bytes, time: now }).collect();
            match self.write_general(&joined, now) {
                // A single message may still fit. If this output waited for a larger space, outputs
                // that send single messages could starve it on a slow cable.
                (0, Some(StopReason::Full)) => {}
                (events, stop) => return (batch.pieces_in_first(events), stop),
            }
        }
        self.write_general(pieces, now)
    }

    /// The fast path for one short message to at most one receiver. It returns `(0, None)` if the
    /// general path must be used.
    #[inline]
    fn write_one_short(&mut self, piece: &Piece, now: Instant) -> WriteProgress {
        let Some(_guard) = self.sequencer.try_nonblocking() else { return (0, None) };
        let Some(message) = ShortMessage::from_slice(piece.bytes) else { return (0, None) };
        let event = event::encode_cell(Message::from(&message), self.from, self.to);
        let fd = self.sequencer.as_fd();
        let mut refused = false;
        let written = self.flow_control.try_write_short(fd, piece.bytes, now, || {
            refused = kernel::write(fd, event.as_flattened()) == 0;
            !refused
        });
        if written {
            return (1, None);
        }
        // If a direct target refused the event, nobody has it, and the general path may try again.
        // Otherwise some subscribers may have received it, so it must not be repeated.
        if refused && self.flow_control.direct_target().is_none() {
            return match self.flow_control.handle_write_failure(fd) {
                Ok(()) => (1, None),
                Err(stop) => (0, Some(stop)),
            };
        }
        (0, None)
    }

    /// Writes several pieces. It is not inlined, because its large stack frame would slow down the
    /// write of a single message.
    #[inline(never)]
    fn write_batch(&mut self, pieces: &[Piece], now: Instant) -> WriteProgress {
        let written = self.write_shorts_to_program(pieces, now);
        match pieces.get(written..) {
            None | Some([]) => (written, None),
            Some(rest) => {
                let (more, stop) = self.write_coalescing(rest, now);
                (written + more, stop)
            }
        }
    }

    /// The fast path for many short messages to one connected program. Returns how many it wrote.
    fn write_shorts_to_program(&mut self, pieces: &[Piece], now: Instant) -> usize {
        let Self { sequencer, from, to, flow_control, events, .. } = self;
        let as_short = |piece: &Piece| ShortMessage::from_slice(piece.bytes);
        if pieces.first().and_then(as_short).is_none() {
            return 0;
        }
        let Some(_guard) = sequencer.try_nonblocking() else { return 0 };
        let fd = sequencer.as_fd();
        let mut messages = pieces.iter().map_while(as_short);
        let mut written = 0;
        // The credit may run out inside the batch, even though the receiver has more space.
        while written < pieces.len()
            && let Some(reserved) = flow_control.reserve_in_program(fd, pieces.len() - written, now)
        {
            events.clear();
            for message in messages.by_ref().take(reserved.cells) {
                let event = event::encode_cell(Message::from(&message), *from, *to);
                events.extend_from_slice(event.as_flattened());
            }
            let cells = kernel::write(fd, events) / event::CELL_BYTES;
            written += cells;
            if cells < reserved.cells {
                break;
            }
        }
        written
    }
}

/// Replaces the contents of `events` with the events for `pieces`. Returns how many copies it made
/// of each piece: one for `to`, or one for each included port if some receiver is excluded.
#[inline(always)]
fn encode_pieces(
    flow_control: &AlsaFlowControl,
    pieces: &[Piece],
    from: SeqAddress,
    to: SeqAddress,
    events: &mut Vec<u8>,
) -> usize {
    let wire_format = flow_control.wire_format;
    events.clear();
    if !flow_control.has_excluded_receiver() {
        for piece in pieces {
            event::encode(wire_format, piece.bytes, from, to, events);
        }
        return 1;
    }
    for piece in pieces {
        for port in flow_control.included_ports() {
            event::encode(wire_format, piece.bytes, from, port, events);
        }
    }
    flow_control.included_ports().count()
}

/// Works out which pieces the kernel took from the number of bytes that it accepted, and records
/// them in the flow control.
#[inline(always)]
fn record_write(
    flow_control: &mut AlsaFlowControl,
    fd: BorrowedFd,
    pieces: &[Piece],
    copies: usize,
    mut written_bytes: usize,
) -> WriteProgress {
    let wire_format = flow_control.wire_format;
    for (index, piece) in pieces.iter().enumerate() {
        let len = event::encoded_len(wire_format, piece.bytes) * copies;
        if len > written_bytes {
            // The kernel refused this piece and did not try the later ones, so the write ends here.
            if let Err(stop) = flow_control.handle_write_failure(fd) {
                return (index, Some(stop));
            }
            flow_control.record_written(piece.bytes);
            return (index + 1, None);
        }
        written_bytes -= len;
        flow_control.record_written(piece.bytes);
    }
    (pieces.len(), None)
}

impl Writer for AlsaWriter {
    fn write(&mut self, pieces: &[Piece], now: Instant) -> WriteOutcome {
        if now >= self.next_connection_check && self.has_lost_connection(now) {
            return WriteOutcome::stopped(StopReason::Gone);
        }
        self.flow_control.missed_by_some = false;
        let (taken, stop) = match pieces {
            [piece] => match self.write_one_short(piece, now) {
                (0, None) => self.write_general(pieces, now),
                progress => progress,
            },
            _ => self.write_batch(pieces, now),
        };
        WriteOutcome { taken, stop, missed_by_some: self.flow_control.missed_by_some }
    }

    fn is_flushed(&mut self, now: Instant) -> bool {
        self.flow_control.is_flushed(now)
    }

    fn fragmentation(&self) -> Fragmentation {
        Fragmentation::AtMost(SYSEX_PIECE_BYTES)
    }

    fn reaches_hardware(&mut self, now: Instant) -> Option<bool> {
        Some(match self.sequencer.try_nonblocking() {
            Some(_guard) => self.flow_control.reaches_hardware(self.sequencer.as_fd(), now),
            None => self.flow_control.has_known_hardware_receiver(),
        })
    }
}
