//! Writes an output's messages to the backend, as fast as the receiver and the pacing allow.

use std::sync::Arc;
use std::time::{Duration, Instant};

use midiio_backends::cable::{Cable, Rate};
use midiio_backends::{Piece, Stop, Writer, Written};
use midiio_core::wire::Wire;

use super::pacer::{self, Pacer, SysexRate};
use super::queue::{Entry, Item, Queue};
use super::tracks::{Slot, Tracks};
use crate::deadline::Deadline;
use crate::listener::Traffic;
use crate::output::{MAX_BATCH, OutputOptions};

/// No system says when a full receiver has read or a buffer is empty, so it is asked this often.
pub(in crate::output) const RETRY: Duration = Duration::from_millis(1);
/// One poll holds the port's lock, so it writes at most [`MAX_BATCH`] pieces and about this much.
const BYTES_PER_POLL: usize = 32 << 10;
/// A release looks at every track, so it counts as this many pieces of a poll's work.
const RELEASE_COST: usize = 16;
/// When a short message has waited this long behind SysEx at the default rate, the user is advised.
const AUDIBLE_WAIT: Duration = Duration::from_millis(250);

/// A piece that is to be written, with what the accounting must know of it.
#[derive(Clone, Copy)]
struct Outgoing<'a> {
    piece: Piece<'a>,
    track: Slot,
    message: &'a Wire,
    is_sysex: bool,
    /// Whether the message is complete with this piece.
    is_last: bool,
}

impl<'a> Outgoing<'a> {
    /// A short message as one piece. It is `None` for a SysEx.
    #[inline(always)]
    fn short(track: Slot, message: &'a Wire, time: Instant) -> Option<Self> {
        let bytes: &[u8] = match message {
            Wire::Short(short) => short,
            Wire::Packet(packet) => packet,
            Wire::SysEx(_) | Wire::Run(_) => return None,
        };
        Some(Self { piece: Piece { bytes, time }, track, message, is_sysex: false, is_last: true })
    }

    #[inline(always)]
    fn queued_short(entry: &'a Entry) -> Option<Self> {
        Self::short(entry.track, entry.wire()?, entry.time)
    }
}

/// The work that one poll may still do.
struct Budget {
    pieces: usize,
    bytes: usize,
}

/// How one step of [`Transmitter::write_queue`] ended.
enum Step {
    /// Another step may follow at once.
    Continue,
    /// The pacing allows nothing more for now.
    Wait,
    Stopped(Stop),
}

impl Step {
    fn after(stop: Option<Stop>) -> Self {
        stop.map_or(Self::Continue, Self::Stopped)
    }
}

/// Writes messages, and keeps account of what has been written.
///
/// [`Transmitter::write`] is the only function that calls the backend's writer with data. Direct,
/// queued, scheduled and releasing messages all pass through it, so the sounding notes, the counters
/// and the pacing can't disagree with what has left. The other functions only choose what is next.
pub(super) struct Transmitter {
    pub tracks: Tracks,
    pacer: Pacer,
    sysex_rate: SysexRate,
    traffic: Traffic,
    pieces_written: u64,
    /// When the writer last said that it must be asked again later, unless it has taken something
    /// since.
    writer_busy_at: Option<Instant>,
    /// Until when the last piece of SysEx, or the pause after it, explains a wait.
    sysex_busy_until: Instant,
    /// The writer's rate limiter, if it has one, with the rate that is assumed for the device.
    cable: Option<(Arc<Cable>, Rate)>,
    /// When the [`Cable`] will have carried all that this output gave it.
    cable_clear_at: Instant,
    has_advised: bool,
}

impl Transmitter {
    pub fn new(options: &OutputOptions, writer: &dyn Writer, now: Instant) -> Self {
        let sysex_rate = match (options.sysex_rate, writer.line_rate()) {
            (SysexRate::Auto, Some(line)) => SysexRate::BytesPerSecond(line.bytes_a_second()),
            (rate, _) => rate,
        };
        Self {
            tracks: Tracks::new(),
            pacer: Pacer::new(options.sysex_gap, now),
            sysex_rate,
            traffic: Traffic::default(),
            pieces_written: 0,
            writer_busy_at: None,
            sysex_busy_until: now,
            cable: writer.cable().zip(sysex_rate.for_cable()),
            cable_clear_at: now,
            has_advised: false,
        }
    }

    /// Calls [`Transmitter::write`] with one piece. This is the usual case, and allocates nothing.
    #[inline(always)]
    fn write_one(&mut self, outgoing: Outgoing, writer: &mut dyn Writer, now: Instant) -> Written {
        self.write(&[outgoing.piece], std::iter::once(outgoing), writer, now)
    }

    /// Calls [`Transmitter::write`] with any number of pieces.
    fn write_many<'a>(
        &mut self,
        outgoing: impl Iterator<Item = Outgoing<'a>> + Clone,
        writer: &mut dyn Writer,
        now: Instant,
    ) -> Written {
        let mut pieces = Vec::with_capacity(outgoing.size_hint().1.unwrap_or(0));
        pieces.extend(outgoing.clone().map(|it| it.piece));
        self.write(&pieces, outgoing, writer, now)
    }

    /// Offers the pieces to the writer, and accounts for those that it takes. `outgoing` describes
    /// the same pieces.
    #[inline(always)]
    fn write<'a>(
        &mut self,
        pieces: &[Piece],
        outgoing: impl Iterator<Item = Outgoing<'a>>,
        writer: &mut dyn Writer,
        now: Instant,
    ) -> Written {
        let offered = match &self.cable {
            Some((cable, rate)) => fitting(pieces, cable, *rate, now),
            None => pieces,
        };
        let written = match offered {
            [] => Written::stopped(Stop::Full),
            offered => writer.write(offered, now),
        };

        let (mut bytes, mut last) = (0, None);
        for taken in outgoing.take(written.taken) {
            bytes += taken.piece.bytes.len();
            self.pieces_written += 1;
            if taken.is_last {
                self.traffic.messages += 1;
                let reached_all = !written.missed_by_some;
                self.tracks.observe(taken.track, taken.message, reached_all, self.pieces_written);
            }
            last = Some(taken);
        }
        self.traffic.bytes += bytes as u64;
        if let Some(last) = last {
            if last.is_sysex {
                self.pace_sysex(last, bytes, writer, now);
            }
            if let Some((cable, rate)) = &self.cable {
                self.cable_clear_at = cable.charge(*rate, bytes, now);
            }
        }
        self.writer_busy_at = None;
        if let Some(Stop::Full | Stop::Partial) = written.stop {
            self.writer_busy_at = Some(now);
            // Time that a slow receiver cost must not be made up for with a burst.
            self.pacer.skip_to(now);
        }
        written
    }

    /// Keeps the pacer from catching up on any time before `now`.
    pub fn skip_pacer_to(&mut self, now: Instant) {
        self.pacer.skip_to(now);
    }

    /// Charges the pacer for `bytes` of one SysEx, of which `last` is the last piece written.
    fn pace_sysex(&mut self, last: Outgoing, bytes: usize, writer: &mut dyn Writer, now: Instant) {
        if let Some(rate) = self.sysex_rate(writer, now) {
            // The rate counts a SysEx's data, and not the headers of the packets that carry it.
            let data_share = last.message.sysex_size() as f64 / last.message.len() as f64;
            self.pacer.charge(rate, (bytes as f64 * data_share).ceil() as usize);
        }
        self.sysex_busy_until = now + self.pacer.backlog(now);
        let continues_later = matches!(last.message, Wire::Run(run) if !run.is_ended());
        if last.is_last && !continues_later {
            self.pacer.end_sysex();
        }
    }

    /// Writes the short messages at the start of `messages`, for an output with nothing waiting.
    #[inline(always)]
    pub fn write_direct(
        &mut self,
        track: Slot,
        messages: &[Wire],
        writer: &mut dyn Writer,
        now: Instant,
    ) -> Written {
        match messages.first().and_then(|first| Outgoing::short(track, first, now)) {
            None => Written::default(),
            Some(_) if self.pacer.is_pausing() => Written::default(),
            Some(only) if messages.len() == 1 => self.write_one(only, writer, now),
            Some(_) => {
                let batch = messages.iter().take(MAX_BATCH);
                self.write_many(batch.map_while(|it| Outgoing::short(track, it, now)), writer, now)
            }
        }
    }

    /// Writes from the queue until it is empty, something holds it up, or one poll's work is done.
    /// After [`Stop::Failed`], the message that failed is gone from the queue.
    pub fn write_queue(
        &mut self,
        queue: &mut Queue,
        writer: &mut dyn Writer,
        now: Instant,
    ) -> Option<Stop> {
        self.writer_busy_at = None;
        let mut budget = Budget { pieces: MAX_BATCH, bytes: BYTES_PER_POLL };
        while budget.pieces > 0 && budget.bytes > 0 {
            self.update_pause(writer, now);
            let step = match queue.front().map(|entry| &entry.item) {
                None => Step::Wait,
                Some(_) if self.pacer.is_pausing() => {
                    self.write_overtaker(queue, &mut budget, writer, now)
                }
                Some(Item::Release(_)) => self.expand_release(queue, &mut budget, now),
                Some(Item::Message(wire, _)) if wire.is_sysex() => {
                    self.write_sysex(queue, &mut budget, writer, now)
                }
                Some(Item::Message(..)) => self.write_shorts(queue, &mut budget, writer, now),
            };
            match step {
                Step::Continue => {}
                Step::Wait => break,
                Step::Stopped(stop) => return Some(stop),
            }
        }
        None
    }

    /// When [`Transmitter::write_queue`] can next get further.
    #[inline(always)]
    pub fn deadline(&self, queue: &Queue) -> Deadline {
        if queue.is_empty() && !self.pacer.awaits_flush() {
            Deadline::Never
        } else if let Some(busy_at) = self.writer_busy_at {
            Deadline::At(busy_at + RETRY)
        } else if self.pacer.awaits_flush() || queue.overtaker().is_some() {
            Deadline::Immediately
        } else if let Some(end) = self.pacer.pause_end() {
            Deadline::At(end)
        } else if queue.sysex_progress().is_some() {
            Deadline::At(self.pacer.next_piece_at())
        } else {
            Deadline::Immediately
        }
    }

    /// Makes the next attempt due without waiting for [`RETRY`].
    pub const fn retry_now(&mut self) {
        self.writer_busy_at = None;
    }

    /// For a device that has gone, which must not be asked whether its SysEx has left.
    pub const fn forget_pause(&mut self) {
        self.pacer.end_pause();
    }

    /// The pause after a SysEx begins when the SysEx has left the system's buffers.
    fn update_pause(&mut self, writer: &mut dyn Writer, now: Instant) {
        if self.pacer.awaits_flush() {
            if writer.is_flushed(now) {
                self.pacer.begin_pause(now);
            } else {
                self.writer_busy_at = Some(now);
            }
        }
        if let Some(end) = self.pacer.pause_end().filter(|&end| end <= now) {
            self.sysex_busy_until = self.sysex_busy_until.max(end);
            self.pacer.end_pause();
            self.pacer.skip_to(now);
        }
    }

    /// Replaces the release at the front by its messages. Only now is it known which notes sound.
    fn expand_release(&mut self, queue: &mut Queue, budget: &mut Budget, now: Instant) -> Step {
        if let Some(Entry { item: Item::Release(release), track, .. }) = queue.pop() {
            queue.push_front(self.tracks.release(track, release), now);
        }
        budget.pieces = budget.pieces.saturating_sub(RELEASE_COST);
        Step::Continue
    }

    fn write_shorts(
        &mut self,
        queue: &mut Queue,
        budget: &mut Budget,
        writer: &mut dyn Writer,
        now: Instant,
    ) -> Step {
        let shorts = queue.iter().take(budget.pieces).map_while(Outgoing::queued_short);
        let written = self.write_many(shorts, writer, now);
        budget.pieces = budget.pieces.saturating_sub(written.taken.max(1));
        for _ in 0..settled(written) {
            queue.pop();
        }
        if written.stop == Some(Stop::Partial) {
            queue.advance_front(0);
        }
        Step::after(written.stop)
    }

    fn write_sysex(
        &mut self,
        queue: &mut Queue,
        budget: &mut Budget,
        writer: &mut dyn Writer,
        now: Instant,
    ) -> Step {
        let Some((&Entry { track, time, .. }, message, rest)) = queue.front_sysex() else {
            return Step::Wait;
        };
        let is_hardware = writer.reaches_hardware(now);
        let rate = self.sysex_rate.for_sysex(is_hardware);
        self.pacer.skip_to(time);
        let allowed_bytes = match rate.map(|rate| self.pacer.allowance(rate, now)) {
            None => budget.bytes,
            Some(Some(bytes)) => budget.bytes.min(bytes),
            Some(None) => return self.write_overtaker(queue, budget, writer, now),
        };
        let piece_size = match message {
            Wire::Run(run) => run.packet_len(),
            _ => pacer::piece_size(writer.cutting(), rate, message.len()),
        };
        let piece_count = rest.len().div_ceil(piece_size);
        let pieces = rest.chunks(piece_size).enumerate().map(|(index, bytes)| Outgoing {
            piece: Piece { bytes, time },
            track,
            message,
            is_sysex: true,
            is_last: index + 1 == piece_count,
        });
        let allowed_pieces = budget.pieces.min(allowed_bytes.div_ceil(piece_size));
        let written = self.write_many(pieces.take(allowed_pieces), writer, now);

        let bytes = written.taken * piece_size;
        budget.pieces = budget.pieces.saturating_sub(written.taken.max(1));
        budget.bytes = budget.bytes.saturating_sub(bytes);
        // After a failed piece the rest is dropped too, so that nobody gets a SysEx with a hole.
        if written.taken == piece_count || written.stop == Some(Stop::Failed) {
            queue.pop();
        } else if written.taken > 0 || written.stop == Some(Stop::Partial) {
            queue.advance_front(bytes);
        }
        match written.stop {
            // A device that takes SysEx slowly paces it too, so real-time messages may overtake.
            Some(Stop::Full | Stop::Partial) if is_hardware == Some(true) => {
                self.write_overtaker(queue, budget, writer, now)
            }
            stop => Step::after(stop),
        }
    }

    /// While the front of the queue must wait, MIDI lets a real-time message go ahead of it.
    fn write_overtaker(
        &mut self,
        queue: &mut Queue,
        budget: &mut Budget,
        writer: &mut dyn Writer,
        now: Instant,
    ) -> Step {
        let Some(overtaker) = queue.overtaker().and_then(Outgoing::queued_short) else {
            return Step::Wait;
        };
        let written = self.write_one(overtaker, writer, now);
        budget.pieces = budget.pieces.saturating_sub(1);
        if settled(written) > 0 {
            queue.remove_overtaker();
        }
        Step::after(written.stop)
    }

    fn sysex_rate(&self, writer: &mut dyn Writer, now: Instant) -> Option<Rate> {
        self.sysex_rate.for_sysex(writer.reaches_hardware(now))
    }

    /// True only once: when a short message has waited long behind SysEx at the default rate.
    pub fn should_advise(&mut self, queue: &Queue, writer: &mut dyn Writer, now: Instant) -> bool {
        let should_advise = !self.has_advised
            && self.sysex_rate == SysexRate::Auto
            && queue.sysex_progress().is_some()
            && self.sysex_rate(writer, now).is_some()
            && queue.oldest_blocked_short().is_some_and(|since| now >= since + AUDIBLE_WAIT);
        self.has_advised |= should_advise;
        should_advise
    }

    pub const fn traffic(&self) -> Traffic {
        self.traffic
    }

    pub fn sysex_busy_until(&self, queue: &Queue, now: Instant) -> Instant {
        if queue.is_empty() || !self.pacer.is_pausing() {
            self.sysex_busy_until
        } else {
            self.sysex_busy_until.max(now + self.pacer.pause_left(now))
        }
    }

    /// The time until all that has been written has left, as far as that can be told.
    pub fn time_to_flush(&self, writer: &mut dyn Writer, now: Instant) -> Duration {
        let until_next_look = if writer.is_flushed(now) { Duration::ZERO } else { RETRY };
        self.pacer.backlog(now).max(self.cable_backlog(now)).max(until_next_look)
    }

    /// Whether a track's last message has left the system, though later ones of others have not.
    pub fn has_passed(&self, track: Slot, writer: &dyn Writer) -> bool {
        let last_piece = self.tracks.last_piece(track);
        last_piece == 0 || self.pieces_written.saturating_sub(writer.unsent() as u64) > last_piece
    }

    /// How long the queued SysEx takes at its rate, with the pauses.
    pub fn sysex_time(&self, queue: &Queue, writer: &mut dyn Writer, now: Instant) -> Duration {
        let paced =
            self.sysex_rate(writer, now).map(|rate| rate.time_for(queue.sysex_bytes_left()));
        paced.unwrap_or_default() + self.pacer.gap() * queue.sysex_count() as u32
    }

    /// How long a message that is sent now would wait for the pacing. Where only the receiver holds
    /// the queue up, it is how long the oldest message has waited.
    pub fn backlog(&self, queue: &Queue, writer: &mut dyn Writer, now: Instant) -> Duration {
        let paced = self.sysex_time(queue, writer, now)
            + self.pacer.backlog(now)
            + self.pacer.pause_left(now);
        let in_queue = match queue.front() {
            Some(oldest) if paced.is_zero() => now.saturating_duration_since(oldest.time),
            _ => paced,
        };
        in_queue + self.cable_backlog(now)
    }

    fn cable_backlog(&self, now: Instant) -> Duration {
        self.cable_clear_at.saturating_duration_since(now)
    }
}

/// How many whole messages a write has dealt with: those taken, and one that failed for good.
pub(super) fn settled(written: Written) -> usize {
    written.taken + usize::from(written.stop == Some(Stop::Failed))
}

/// The first pieces, as far as the cable's buffer has room for them.
fn fitting<'a>(
    pieces: &'a [Piece<'a>],
    cable: &Cable,
    rate: Rate,
    now: Instant,
) -> &'a [Piece<'a>] {
    if pieces.first().is_none_or(|first| !cable.fits(rate, first.bytes.len(), now)) {
        return &[];
    }
    let (room, mut bytes) = (cable.room(rate, now), 0);
    let fitting = pieces.iter().take_while(|piece| {
        bytes += piece.bytes.len();
        bytes <= room
    });
    // A piece that is larger than the whole buffer goes alone.
    pieces.get(..fitting.count().max(1)).unwrap_or(pieces)
}
