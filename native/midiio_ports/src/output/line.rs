//! Moves the queue into the backend, as far as the receiver and the pace allow.

use std::time::{Duration, Instant};

use midiio_backends::cable::{Cable, Rate};
use midiio_backends::{Cutting, Piece, Stop, Writer};
use midiio_core::wire::Wire;

use super::MAX_BATCH;
use super::options::OutputOptions;
use super::pacer::{self, Pacer, SysexRate};
use super::queue::{Content, Entry, Queue};
use super::tracks::{Slot, Tracks};
use crate::listener::Traffic;

/// One turn holds the port's lock, so it writes at most `MAX_BATCH` pieces and about this much.
const TURN_BYTES: usize = 32 << 10;
/// No system says when a full receiver has read or a buffer is empty, so it is asked again.
pub(super) const RETRY: Duration = Duration::from_millis(1);
/// A short message that waits this long behind SysEx at the default pace earns a word of advice.
const AUDIBLE_WAIT: Duration = Duration::from_millis(250);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Outcome {
    Empty,
    /// The turn is used up.
    More,
    Paced(Duration),
    Stopped(Stop),
}

pub(super) struct Line {
    writer: Box<dyn Writer>,
    queue: Queue,
    pacer: Pacer,
    traffic: Traffic,
    /// Until when the last piece of SysEx accounts for a wait.
    sysex_moving_until: Instant,
    /// When the model of the cable will have carried all of ours.
    carried_at: Instant,
    advised: bool,
    rate: SysexRate,
    tracks: Tracks,
    /// Pieces, in all.
    written: u64,
}

struct Budget {
    pieces: usize,
    bytes: usize,
}

impl Line {
    pub fn new(writer: Box<dyn Writer>, options: &OutputOptions, now: Instant) -> Self {
        let (queue, traffic) = Default::default();
        let rate = match (options.sysex_rate, writer.line_rate()) {
            (SysexRate::Auto, Some(line)) => SysexRate::BytesPerSecond(line.bytes_a_second()),
            (rate, _) => rate,
        };
        Self {
            writer,
            queue,
            pacer: Pacer::new(options.sysex_gap, now),
            traffic,
            sysex_moving_until: now,
            carried_at: now,
            advised: false,
            rate,
            tracks: Tracks::new(),
            written: 0,
        }
    }

    pub const fn queue(&mut self) -> &mut Queue {
        &mut self.queue
    }

    pub const fn tracks(&mut self) -> &mut Tracks {
        &mut self.tracks
    }

    pub const fn traffic(&self) -> Traffic {
        self.traffic
    }

    pub const fn sysex_moving_until(&self) -> Instant {
        self.sysex_moving_until
    }

    pub fn max_sysex(&self) -> usize {
        if let Cutting::Whole(most) = self.writer.cutting() { most } else { usize::MAX }
    }

    /// Drops all that has not left, and returns how many messages that is.
    pub fn give_up(&mut self) -> usize {
        std::mem::take(&mut self.queue).messages() + self.writer.unsent()
    }

    pub fn into_writer(self) -> Box<dyn Writer> {
        self.writer
    }

    /// After `Stop::Failed`, the message that failed is gone from the queue.
    pub fn turn(&mut self, now: Instant) -> Outcome {
        let mut budget = Budget { pieces: MAX_BATCH, bytes: TURN_BYTES };
        while let Some(front) = self.queue.front() {
            if budget.pieces == 0 || budget.bytes == 0 {
                return Outcome::More;
            }
            let halt = match (front.wire().map(Wire::sysex_len), front.time) {
                _ if self.pacer.may_be_pausing() => self.pause(&mut budget, now),
                (Some(0), _) => self.write_shorts(&mut budget, now),
                (Some(_), time) => self.write_sysex(&mut budget, time, now),
                (None, _) => self.release(&mut budget, now),
            };
            if let Some(outcome) = halt {
                return outcome;
            }
        }
        if self.awaits_flush(now) { Outcome::Paced(RETRY) } else { Outcome::Empty }
    }

    #[inline(always)]
    pub fn write_quickly(&mut self, track: Slot, wire: &Wire, now: Instant) -> bool {
        let Wire::Short(short) = *wire else { return false };
        let written = self.queue.is_empty()
            && !self.pacer.may_be_pausing()
            && self.writer.write_quickly(short, now);
        if written {
            self.count(track, wire, true);
        }
        written
    }

    /// Returns how many of the first messages it has written.
    pub fn write_many_quickly(&mut self, track: Slot, messages: &[Wire], now: Instant) -> usize {
        if !self.queue.is_empty() || self.pacer.may_be_pausing() {
            return 0;
        }
        let written = self.writer.write_many_quickly(messages, now);
        messages.iter().take(written).for_each(|wire| self.count(track, wire, true));
        written
    }

    fn sysex_rate(&mut self, now: Instant) -> Option<Rate> {
        self.rate.for_sysex(self.writer.reaches_hardware(now))
    }

    /// Until all that has been written has left, as far as that can be told.
    pub fn time_to_flush(&mut self, now: Instant) -> Duration {
        let asking_again = if self.writer.is_flushed(now) { Duration::ZERO } else { RETRY };
        self.pacer
            .backlog(now)
            .max(self.carried_at.saturating_duration_since(now))
            .max(asking_again)
    }

    /// Whether a track's messages have left, though those of others are still on their way.
    pub fn has_gone_beyond(&self, track: Slot) -> bool {
        let written = self.tracks.written(track);
        self.written.saturating_sub(self.writer.unsent() as u64) > written || written == 0
    }

    /// How long the queued SysEx takes at its pace, with the pauses.
    pub fn sysex_time(&mut self, now: Instant) -> Duration {
        let paced = self.sysex_rate(now).map(|rate| rate.time_for(self.queue.sysex_bytes_left()));
        paced.unwrap_or_default() + self.pacer.gap() * self.queue.sysex_count() as u32
    }

    /// How long a message that is sent now would wait for the pace or, where only the receiver
    /// holds the queue up, how long the oldest has waited.
    pub fn backlog(&mut self, now: Instant) -> Duration {
        let paced = self.sysex_time(now) + self.pacer.backlog(now) + self.pacer.pause_left(now);
        let waited = match self.queue.front() {
            Some(Entry { time: since, .. }) if paced.is_zero() => {
                now.saturating_duration_since(*since)
            }
            _ => Duration::ZERO,
        };
        paced + waited + self.carried_at.saturating_duration_since(now)
    }

    /// True once: when a short message has waited long behind SysEx at the default pace.
    pub fn needs_advice(&mut self, now: Instant) -> bool {
        let needed = !self.advised
            && self.rate == SysexRate::Auto
            && self.queue.sysex_progress().is_some()
            && self.sysex_rate(now).is_some()
            && self.queue.oldest_short().is_some_and(|since| now >= since + AUDIBLE_WAIT);
        self.advised |= needed;
        needed
    }

    fn cable(&self) -> Option<(&Cable, Rate)> {
        self.writer.cable().zip(self.rate.for_cable())
    }

    fn charge_cable(&mut self, bytes: usize, now: Instant) {
        if let Some((cable, rate)) = self.cable().filter(|_| bytes > 0) {
            self.carried_at = cable.charge(rate, bytes, now);
        }
    }

    fn awaits_flush(&mut self, now: Instant) -> bool {
        self.pacer.awaits_flush(|| self.writer.is_flushed(now), now)
    }

    fn pause(&mut self, budget: &mut Budget, now: Instant) -> Option<Outcome> {
        let awaits_flush = self.awaits_flush(now);
        let left = self.pacer.pause_left(now);
        self.sysex_moving_until = self.sysex_moving_until.max(now + left);
        if left.is_zero() {
            return None;
        }
        self.write_passer(budget, if awaits_flush { RETRY } else { left }, now)
    }

    fn release(&mut self, budget: &mut Budget, now: Instant) -> Option<Outcome> {
        if let Entry { content: Content::Release(release), track, .. } = self.queue.pop()? {
            self.queue.push_front(self.tracks.release(track, release), now);
        }
        // It looks at every track.
        budget.pieces = budget.pieces.saturating_sub(16);
        None
    }

    fn write_shorts(&mut self, budget: &mut Budget, now: Instant) -> Option<Outcome> {
        let room = self.cable().map_or(usize::MAX, |(cable, rate)| cable.room(rate, now) / 3);
        let (taken, stop) = match budget.pieces.min(room) {
            0 => (0, Some(Stop::Full)),
            most => self.writer.write(&mut self.queue.shorts().take(most), now),
        };
        budget.pieces -= taken;
        let (sure, before) = (!self.writer.left_someone_out(), self.traffic.bytes);
        for _ in 0..taken {
            if let Some(Entry { content: Content::Message(wire), track, .. }) = self.queue.pop() {
                self.count(track, &wire, sure);
            }
        }
        self.charge_cable((self.traffic.bytes - before) as usize, now);
        self.halt(stop, now)
    }

    fn write_sysex(&mut self, budget: &mut Budget, time: Instant, now: Instant) -> Option<Outcome> {
        let hardware = self.writer.reaches_hardware(now);
        let rate = self.rate.for_sysex(hardware);
        self.pacer.rest_until(time);
        let allowed = match rate.map(|rate| self.pacer.allowance(rate, now)) {
            None => budget.bytes,
            Some(Ok(bytes)) => budget.bytes.min(bytes),
            Some(Err(wait)) => return self.write_passer(budget, wait, now),
        };
        let rest = self.queue.sysex_rest();
        let len = self.queue.sysex_progress().map_or(0, |(_, len)| len);
        let (size, data_share) = match self.queue.front().and_then(Entry::wire) {
            Some(wire @ Wire::Run(run)) => {
                (run.packet_len(), wire.sysex_size() as f64 / len as f64)
            }
            _ => (pacer::piece_size(self.writer.cutting(), rate, len), 1.0),
        };
        let most = budget.pieces.min(allowed.div_ceil(size));
        let fits =
            |(cable, rate): (&Cable, Rate)| cable.fits(rate, rest.len().min(most * size), now);
        let (taken, stop) = if self.cable().is_none_or(fits) {
            self.writer
                .write(&mut rest.chunks(size).take(most).map(|bytes| Piece { bytes, time }), now)
        } else {
            (0, Some(Stop::Full))
        };
        let bytes = rest.len().min(taken * size);
        let finished = bytes == rest.len();

        budget.pieces -= taken;
        budget.bytes = budget.bytes.saturating_sub(bytes);
        self.traffic.bytes += bytes as u64;
        self.queue.advance_sysex(bytes);
        rate.inspect(|&rate| self.pacer.charge(rate, (bytes as f64 * data_share).ceil() as usize));
        self.charge_cable(bytes, now);
        if bytes > 0 {
            self.sysex_moving_until = now + self.pacer.backlog(now);
        }
        self.written += taken as u64;
        if finished
            && let Some(Entry { content: Content::Message(wire), track, .. }) = self.queue.pop()
        {
            self.traffic.messages += 1;
            self.tracks.observe(track, &wire, true, self.written);
            if !matches!(&wire, Wire::Run(run) if !run.is_ended()) {
                self.pacer.end_sysex();
            }
        }
        match self.halt(stop, now) {
            // A device's own pace is a pace too.
            Some(Outcome::Stopped(Stop::Full)) if hardware == Some(true) && budget.pieces > 0 => {
                self.write_passer(budget, RETRY, now)
            }
            halt => halt,
        }
    }

    /// In a pause, real-time messages go ahead.
    fn write_passer(
        &mut self,
        budget: &mut Budget,
        pause: Duration,
        now: Instant,
    ) -> Option<Outcome> {
        let Some((place, piece)) = self.queue.passer() else { return Some(Outcome::Paced(pause)) };
        let (taken, stop) = self.writer.write(&mut [piece].into_iter(), now);
        budget.pieces -= 1;
        if (taken == 1 || stop == Some(Stop::Failed))
            && let Some(Entry { content: Content::Message(wire), track, .. }) =
                self.queue.remove_passer(place)
            && taken == 1
        {
            self.count(track, &wire, !self.writer.left_someone_out());
            self.charge_cable(wire.len(), now);
        }
        stop.map(Outcome::Stopped)
    }

    #[inline(always)]
    fn count(&mut self, track: Slot, short: &Wire, sure: bool) {
        self.written += 1;
        self.tracks.observe(track, short, sure, self.written);
        self.traffic.messages += 1;
        self.traffic.bytes += short.len() as u64;
    }

    fn halt(&mut self, stop: Option<Stop>, now: Instant) -> Option<Outcome> {
        match stop? {
            // Of a SysEx the rest goes too, so that nobody gets it with a hole.
            Stop::Failed => drop(self.queue.pop()),
            Stop::Full => self.pacer.rest_until(now),
            Stop::Gone => {}
        }
        stop.map(Outcome::Stopped)
    }
}
