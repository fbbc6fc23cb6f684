//! Writes as many pieces in one system call as the receivers have room for.

use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use midiio_core::message::Message;
use midiio_core::wire::Short;

use super::burst::Burst;
use super::event::{self, SUBSCRIBERS};
use super::gate::Gate;
use super::kernel::{self, Address};
use super::sequencer::Sequencer;
use crate::part::Part;
use crate::{Cargo, Cutting, Piece, Report, Stop, Writer, Written};

/// The size of the pieces that the kernel itself makes, so every program knows it.
const PIECE: usize = 256;
/// How long a connection is trusted without asking the kernel.
const CONNECTION_TRUST: Duration = Duration::from_millis(20);

pub struct AlsaWriter {
    sequencer: Arc<Sequencer>,
    from: Address,
    /// A connection names its target, so that the kernel says when it has gone.
    to: Address,
    gate: Gate,
    trusted_until: Instant,
    /// At most one turn of the output's.
    events: Vec<u8>,
}

impl AlsaWriter {
    pub fn new(
        sequencer: Arc<Sequencer>,
        from: Address,
        target: Option<Address>,
        cargo: Cargo,
        reporter: Arc<dyn Report>,
    ) -> Self {
        let mut gate = Gate::new(from, target, cargo, reporter);
        // A device's gauge starts here, so that the first note doesn't wait for it.
        let now = Instant::now();
        gate.reaches_hardware(sequencer.as_fd(), now);
        let (to, trusted_until) = (target.unwrap_or(SUBSCRIBERS), now + CONNECTION_TRUST);
        Self { sequencer, from, to, gate, trusted_until, events: Vec::new() }
    }

    /// The kernel gives a closed port's address to the next new port, and would deliver our events
    /// to that one. A scan finds this out too, but on a busy machine it can come late.
    #[cold]
    fn has_lost_connection(&mut self, now: Instant) -> bool {
        let Some(_in_use) = self.sequencer.try_use() else { return false };
        if !self.gate.is_connected(self.sequencer.as_fd()) {
            return true;
        }
        self.trusted_until = now + CONNECTION_TRUST;
        false
    }

    /// The general path, which serves any receivers and any pieces. Returns how many were taken.
    fn write_all(&mut self, mut pieces: &[Piece], now: Instant) -> (usize, Option<Stop>) {
        let Self { sequencer, from, to, gate, events, .. } = self;
        let Some(_in_use) = sequencer.try_use() else { return (0, Some(Stop::Full)) };
        let (fd, cargo) = (sequencer.as_fd(), gate.cargo);
        let (mut taken, fed_cable) = (0, gate.feeds_cable());
        while !pieces.is_empty() {
            let count = match gate.open(fd, pieces, now) {
                Ok(count) => count,
                Err(stop) => return (taken, Some(stop)),
            };
            if fed_cable && gate.is_skipping() {
                // Its losses are counted by the piece, so they must come again unjoined.
                gate.close(now);
                return (taken, Some(Stop::Full));
            }
            events.clear();
            for Piece { bytes, .. } in pieces.iter().take(count) {
                if gate.is_skipping() {
                    gate.listening().for_each(|to| event::encode(cargo, bytes, *from, to, events));
                } else {
                    event::encode(cargo, bytes, *from, *to, events);
                }
            }
            let copies = if gate.is_skipping() { gate.listening().count() } else { 1 };
            let mut written = if events.is_empty() { 0 } else { kernel::write(fd, events) };
            let mut stop = None;
            for Piece { bytes, .. } in pieces.iter().take(count) {
                let rest = written.checked_sub(event::encoded_len(cargo, bytes) * copies);
                stop = rest.map_or_else(|| gate.refused(fd).err(), |_| None);
                if stop.is_none() {
                    gate.passed(bytes);
                    taken += 1;
                    pieces.split_off_first();
                }
                // Those after one that was refused were not tried, and go in the next write.
                let Some(rest) = rest else { break };
                written = rest;
            }
            gate.close(now);
            if stop.is_some() {
                return (taken, stop);
            }
        }
        (taken, None)
    }

    /// Like [`Self::write_all`], but joins short messages for a cable into fewer events.
    fn write_joined(&mut self, pieces: &[Piece], now: Instant) -> (usize, Option<Stop>) {
        if let [_, second, ..] = pieces
            && self.gate.feeds_cable()
            && !Part::of(second.bytes).is_sysex()
        {
            let burst = Burst::join(pieces.iter().copied());
            let joined: Vec<_> = burst.events().map(|bytes| Piece { bytes, time: now }).collect();
            match self.write_all(&joined, now) {
                // Else senders of single messages would take all the room of a slow cable.
                (0, Some(Stop::Full)) => {}
                (events, stop) => return (burst.pieces_in_first(events), stop),
            }
        }
        self.write_all(pieces, now)
    }

    /// The fast path for one short message to at most one receiver. It returns `(0, None)` if the
    /// general path must be used.
    #[inline]
    fn write_one_short(&mut self, piece: &Piece, now: Instant) -> (usize, Option<Stop>) {
        let (Some(short), Some(_in_use)) =
            (Short::from_slice(piece.bytes), self.sequencer.try_use())
        else {
            return (0, None);
        };
        let event = event::cell(Message::from(&short), self.from, self.to);
        let (fd, mut refused) = (self.sequencer.as_fd(), false);
        let passed = self.gate.pass_quickly(fd, &short, now, || {
            refused = kernel::write(fd, event.as_flattened()) == 0;
            !refused
        });
        // A connection's one receiver got nothing, so the general path may try again. Of several
        // subscribers some may have the event, so it must not be repeated.
        if refused && self.gate.fixed_target().is_none() {
            return match self.gate.refused(fd) {
                Ok(()) => (1, None),
                Err(stop) => (0, Some(stop)),
            };
        }
        (passed.into(), None)
    }

    /// The fast path for many short messages to one connected program. Returns how many it wrote.
    fn write_shorts_to_program(&mut self, pieces: &[Piece], now: Instant) -> usize {
        let Self { sequencer, from, to, gate, events, .. } = self;
        let is_short = |piece: &Piece| Short::from_slice(piece.bytes).is_some();
        let (true, Some(_in_use)) = (pieces.first().is_some_and(is_short), sequencer.try_use())
        else {
            return 0;
        };
        let mut shorts = pieces.iter().map_while(|piece| Short::from_slice(piece.bytes));
        let (fd, mut written) = (sequencer.as_fd(), 0);
        // A grant may end inside the batch, though the receiver has more room.
        while written < pieces.len()
            && let Some(room) = gate.reserve_quickly(fd, pieces.len() - written, now)
        {
            events.clear();
            for short in shorts.by_ref().take(room.cells) {
                events.extend_from_slice(event::cell((&short).into(), *from, *to).as_flattened());
            }
            let cells = kernel::write(fd, events) / event::CELL;
            written += cells;
            if cells < room.cells {
                break;
            }
        }
        written
    }
}

impl Writer for AlsaWriter {
    fn write(&mut self, pieces: &[Piece], now: Instant) -> Written {
        if now >= self.trusted_until && self.has_lost_connection(now) {
            return Written::stopped(Stop::Gone);
        }
        self.gate.left_someone_out = false;
        let (mut taken, mut stop) = match pieces {
            [piece] => self.write_one_short(piece, now),
            _ => (self.write_shorts_to_program(pieces, now), None),
        };
        if let (None, Some(rest @ [_, ..])) = (stop, pieces.get(taken..)) {
            let (more, next_stop) = self.write_joined(rest, now);
            (taken, stop) = (taken + more, next_stop);
        }
        Written { taken, stop, missed_by_some: self.gate.left_someone_out }
    }

    fn is_flushed(&mut self, now: Instant) -> bool {
        self.gate.is_flushed(now)
    }

    fn cutting(&self) -> Cutting {
        Cutting::AtMost(PIECE)
    }

    fn reaches_hardware(&mut self, now: Instant) -> Option<bool> {
        Some(match self.sequencer.try_use() {
            Some(_in_use) => self.gate.reaches_hardware(self.sequencer.as_fd(), now),
            None => self.gate.reached_hardware(),
        })
    }
}
