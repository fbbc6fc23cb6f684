//! Writes as many pieces in one system call as the receivers have room for.

use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::Instant;

use midiio_core::message::Message;
use midiio_core::wire::{Short, Wire};

use super::burst::Burst;
use super::event::{self, SUBSCRIBERS};
use super::gate::Gate;
use super::kernel::{self, Address};
use super::sequencer::Sequencer;
use crate::part::Part;
use crate::{Cargo, Cutting, MAX_PIECES, Piece, Report, Stop, Writer};

/// The size of the pieces that the kernel itself makes, so every program knows it.
const PIECE: usize = 256;

pub struct AlsaWriter {
    sequencer: Arc<Sequencer>,
    from: Address,
    /// A connection names its target, so that the kernel says when it has gone.
    to: Address,
    gate: Gate,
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
        gate.reaches_hardware(sequencer.as_fd(), Instant::now());
        Self { sequencer, from, to: target.unwrap_or(SUBSCRIBERS), gate, events: Vec::new() }
    }

    fn write_all(&mut self, mut pieces: &[Piece], now: Instant) -> (usize, Option<Stop>) {
        let Self { sequencer, from, to, gate, events } = self;
        let Some(_in_use) = sequencer.try_use() else { return (0, Some(Stop::Full)) };
        let (fd, cargo) = (sequencer.as_fd(), gate.cargo);
        gate.left_someone_out = false;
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
}

impl Writer for AlsaWriter {
    fn write(
        &mut self,
        pieces: &mut dyn Iterator<Item = Piece>,
        now: Instant,
    ) -> (usize, Option<Stop>) {
        // The usual send is one message, and allocates nothing.
        let first = pieces.next();
        let Some(second) = pieces.next() else { return self.write_all(first.as_slice(), now) };
        let mut all = Vec::with_capacity(MAX_PIECES);
        all.extend(first.into_iter().chain([second]).chain(pieces));
        if self.gate.feeds_cable() && !Part::of(second.bytes).is_sysex() {
            let burst = Burst::join(all.iter().copied());
            let joined: Vec<_> = burst.events().map(|bytes| Piece { bytes, time: now }).collect();
            match self.write_all(&joined, now) {
                // Else senders of single messages would take all the room of a slow cable.
                (0, Some(Stop::Full)) => {}
                (events, stop) => return (burst.pieces_in_first(events), stop),
            }
        }
        self.write_all(&all, now)
    }

    fn write_quickly(&mut self, short: Short, now: Instant) -> bool {
        let Some(_in_use) = self.sequencer.try_use() else { return false };
        let event = event::cell(Message::from(&short), self.from, self.to);
        let (fd, mut refused) = (self.sequencer.as_fd(), false);
        let passed = self.gate.pass_quickly(fd, &short, now, || {
            refused = kernel::write(fd, event.as_flattened()) == 0;
            !refused
        });
        passed || (refused && self.gate.refused_quickly())
    }

    fn write_many_quickly(&mut self, messages: &[Wire], now: Instant) -> usize {
        let Self { sequencer, from, to, gate, events } = self;
        let Some(_in_use) = sequencer.try_use() else { return 0 };
        let mut shorts = messages
            .iter()
            .map_while(|wire| if let Wire::Short(short) = wire { Some(short) } else { None });
        let (fd, count, mut written) = (sequencer.as_fd(), shorts.clone().count(), 0);
        // A grant may end inside the batch, though the receiver has more room.
        while written < count
            && let Some(room) = gate.reserve_quickly(fd, count - written, now)
        {
            events.clear();
            for short in shorts.by_ref().take(room.cells) {
                events.extend_from_slice(event::cell(short.into(), *from, *to).as_flattened());
            }
            let cells = kernel::write(fd, events) / event::CELL;
            written += cells;
            if cells < room.cells {
                break;
            }
        }
        written
    }

    fn left_someone_out(&self) -> bool {
        self.gate.left_someone_out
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
