//! Moves the queue into the backend, as far as the receiver and the pace allow.

use std::time::{Duration, Instant};

use midiio_core::sounding::Sounding;
use midiio_core::wire::{Short, Wire};

use super::MAX_BATCH;
use super::pacer::{self, Pacer, Rate, SysexRate};
use super::queue::{Entry, Queue};
use crate::backend::{Piece, Stop, Writer};
use crate::port::Traffic;

/// One turn holds the port's lock, so it writes at most `MAX_BATCH` pieces and about this much.
const TURN_BYTES: usize = 32 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Outcome {
    Empty,
    /// The turn is used up.
    More,
    Paced(Duration),
    Stopped(Stop),
}

pub(super) struct Line {
    pub writer: Box<dyn Writer>,
    pub queue: Queue,
    pub pacer: Pacer,
    pub traffic: Traffic,
    /// Until when the last piece of SysEx accounts for a wait.
    pub sysex_moving_until: Instant,
    pub gone: bool,
    rate: SysexRate,
    sounding: Sounding,
}

struct Budget {
    pieces: usize,
    bytes: usize,
}

impl Line {
    pub fn new(writer: Box<dyn Writer>, rate: SysexRate, now: Instant) -> Self {
        let (queue, traffic, sounding) = Default::default();
        Self {
            writer,
            queue,
            pacer: Pacer::new(now),
            traffic,
            sysex_moving_until: now,
            gone: false,
            rate,
            sounding,
        }
    }

    /// After `Stop::Failed`, the message that failed is gone from the queue.
    pub fn turn(&mut self, now: Instant) -> Outcome {
        let mut budget = Budget { pieces: MAX_BATCH, bytes: TURN_BYTES };
        while let Some(front) = self.queue.front() {
            if budget.pieces == 0 || budget.bytes == 0 {
                return Outcome::More;
            }
            let halt = match *front {
                Entry::Message(Wire::Short(_), _) => self.write_shorts(&mut budget, now),
                Entry::Message(Wire::SysEx(_), time) => self.write_sysex(&mut budget, time, now),
                Entry::Release => {
                    self.queue.replace_front(self.sounding.releases(), now);
                    None
                }
            };
            if let Some(outcome) = halt {
                return outcome;
            }
        }
        Outcome::Empty
    }

    #[inline]
    pub fn write_quickly(&mut self, short: Short, now: Instant) -> bool {
        let written = self.queue.is_empty() && self.writer.write_quickly(short, now);
        if written {
            self.count(short, true, None, now);
        }
        written
    }

    pub fn sysex_rate(&mut self, now: Instant) -> Option<Rate> {
        self.rate.for_sysex(self.writer.reaches_hardware(now))
    }

    fn write_shorts(&mut self, budget: &mut Budget, now: Instant) -> Option<Outcome> {
        let rate = self.rate.for_shorts(self.writer.reaches_hardware(now));
        let most = match rate.map(|rate| self.pacer.shorts_allowance(rate, now)) {
            None => budget.pieces,
            Some(Ok(bytes)) => budget.pieces.min(bytes.div_ceil(3)),
            Some(Err(wait)) => return Some(Outcome::Paced(wait)),
        };
        let (taken, stop) = self.writer.write(&mut self.queue.shorts().take(most), now);
        budget.pieces -= taken;
        let sure = !self.writer.left_someone_out();
        for _ in 0..taken {
            if let Some(Entry::Message(Wire::Short(short), _)) = self.queue.pop() {
                self.count(short, sure, rate, now);
            }
        }
        self.halt(stop)
    }

    fn write_sysex(&mut self, budget: &mut Budget, time: Instant, now: Instant) -> Option<Outcome> {
        let rate = self.sysex_rate(now);
        let allowed = match rate.map(|rate| self.pacer.sysex_allowance(rate, now)) {
            None => budget.bytes,
            Some(Ok(bytes)) => budget.bytes.min(bytes),
            Some(Err(wait)) => return self.write_passer(budget, wait, now),
        };
        let rest = self.queue.sysex_rest();
        let size = pacer::piece_size(self.writer.cutting(), rate, rest.len());
        let most = budget.pieces.min(allowed.div_ceil(size));
        let (taken, stop) = self
            .writer
            .write(&mut rest.chunks(size).take(most).map(|bytes| Piece { bytes, time }), now);
        let bytes = rest.len().min(taken * size);
        let finished = bytes == rest.len();

        budget.pieces -= taken;
        budget.bytes = budget.bytes.saturating_sub(bytes);
        self.traffic.bytes += bytes as u64;
        self.queue.advance_sysex(bytes);
        self.pacer.charge(rate, bytes, now);
        if bytes > 0 {
            self.sysex_moving_until = now + self.pacer.backlog(now);
        }
        if finished {
            self.traffic.messages += 1;
            self.queue.pop();
        }
        self.halt(stop)
    }

    /// In the pause between two pieces, real-time messages go ahead.
    fn write_passer(
        &mut self,
        budget: &mut Budget,
        pause: Duration,
        now: Instant,
    ) -> Option<Outcome> {
        let Some((place, short, time)) = self.queue.passer() else {
            return Some(Outcome::Paced(pause));
        };
        let (taken, stop) =
            self.writer.write(&mut [Piece { bytes: &short, time }].into_iter(), now);
        budget.pieces -= 1;
        if taken == 1 {
            let rate = self.rate.for_shorts(self.writer.reaches_hardware(now));
            self.count(short, !self.writer.left_someone_out(), rate, now);
        }
        if taken == 1 || stop == Some(Stop::Failed) {
            self.queue.remove_passer(place);
        }
        stop.map(Outcome::Stopped)
    }

    #[inline]
    fn count(&mut self, short: Short, sure: bool, rate: Option<Rate>, now: Instant) {
        if sure {
            self.sounding.observe(short);
        } else {
            self.sounding.observe_unsure(short);
        }
        self.traffic.messages += 1;
        self.traffic.bytes += short.len() as u64;
        self.pacer.charge(rate, short.len(), now);
    }

    fn halt(&mut self, stop: Option<Stop>) -> Option<Outcome> {
        if stop == Some(Stop::Failed) {
            // Of a SysEx the rest goes too, so that nobody gets it with a hole.
            self.queue.pop();
        }
        stop.map(Outcome::Stopped)
    }
}
