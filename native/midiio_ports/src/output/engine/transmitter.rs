//! Writes an output's messages to the backend, as fast as the receiver and the pacing allow.
//!
//! The unit of writing is a [`Piece`]: a short message, a packet, or a part of a SysEx. Two things
//! limit the speed. The [`Pacer`] slows this output's SysEx to a rate that a device can process.
//! The [`RateLimiter`], which only some writers have, keeps messages of any kind from overflowing a
//! buffer that all outputs to the device share.

use std::sync::Arc;
use std::time::{Duration, Instant};

use midiio_backends::rate_limiter::{ByteRate, RateLimiter};
use midiio_backends::{Piece, StopReason, WriteOutcome, Writer};
use midiio_core::raw_message::RawMessage;

use super::pacer::{self, Pacer, SysexRate};
use super::queue::{OutputQueue, QueueEntry, QueueItem};
use super::tracks::{OUTPUT, TrackSlot, Tracks};
use crate::deadline::Deadline;
use crate::listener::Traffic;
use crate::output::{MAX_BATCH, OutputOptions};

/// How often a writer is asked again while it is full or not yet flushed. Most MIDI systems give no
/// notification when that changes.
pub(in crate::output) const WRITER_POLL_INTERVAL: Duration = Duration::from_millis(1);
/// One poll, which is one call of [`Transmitter::write_queue`], holds the port's lock. So it writes
/// at most [`MAX_BATCH`] pieces and about this many bytes.
const BYTES_PER_POLL: usize = 32 << 10;
/// Finding a release's note-offs visits every track, so it costs this many pieces of the budget.
const RELEASE_COST: usize = 16;
/// When a short message has waited this long behind SysEx that is paced by [`SysexRate::Auto`], the
/// owner gets [`crate::PortEvent::HeldBySysex`].
const AUDIBLE_WAIT: Duration = Duration::from_millis(250);

/// A piece that is to be written, with what the accounting must know of it.
#[derive(Clone, Copy)]
struct OutgoingPiece<'a> {
    piece: Piece<'a>,
    track: TrackSlot,
    message: &'a RawMessage,
    is_sysex: bool,
    /// Whether the message is complete with this piece.
    is_last: bool,
}

impl<'a> OutgoingPiece<'a> {
    /// A short message as one piece. It is `None` for a SysEx.
    #[inline(always)]
    fn short(track: TrackSlot, message: &'a RawMessage, time: Instant) -> Option<Self> {
        let bytes: &[u8] = match message {
            RawMessage::Short(short) => short,
            RawMessage::Packet(packet) => packet,
            RawMessage::SysEx(_) | RawMessage::SysexPackets(_) => return None,
        };
        Some(Self { piece: Piece { bytes, time }, track, message, is_sysex: false, is_last: true })
    }

    #[inline(always)]
    fn queued_short(entry: &'a QueueEntry) -> Option<Self> {
        Self::short(entry.track, entry.message()?, entry.time)
    }
}

/// The work that one poll may still do.
struct PollBudget {
    pieces: usize,
    bytes: usize,
}

/// How one step of [`Transmitter::write_queue`] ended.
enum WriteStep {
    /// Another step may follow at once.
    Continue,
    /// Nothing more can be written for now, or the queue is empty.
    Wait,
    Stopped(StopReason),
}

impl WriteStep {
    fn after(stop: Option<StopReason>) -> Self {
        stop.map_or(Self::Continue, Self::Stopped)
    }
}

/// Writes messages, and keeps account of what has been written.
///
/// [`Transmitter::write`] is the only function that calls the backend's writer with data. Every
/// message passes through it, so the sounding notes, the counters and the pacing can't disagree
/// with what has left. The other functions only choose what is next.
pub(super) struct Transmitter {
    /// The senders that share this output, each with the notes that it has left sounding.
    pub tracks: Tracks,
    pacer: Pacer,
    /// The option, with `Auto` replaced by the rate of the physical connection if that is known.
    configured_rate: SysexRate,
    traffic: Traffic,
    /// The greatest lateness on any track, including those that have closed.
    max_lateness: Duration,
    pieces_written: u64,
    /// When the writer last said that it must be asked again later, unless it has taken something
    /// since.
    writer_busy_at: Option<Instant>,
    /// When the paced time of the last piece of SysEx, or the pause after it, ends. The time-outs
    /// of sending and closing count from then, so that a slow dump doesn't look like a hung device.
    sysex_busy_until: Instant,
    /// The writer's rate limiter, if it has one, with the rate that is assumed for the device.
    rate_limiter: Option<(Arc<RateLimiter>, ByteRate)>,
    /// When the [`RateLimiter`] expects the device's buffer to be rid of this output's bytes.
    limiter_empty_at: Instant,
    has_warned_held_by_sysex: bool,
}

impl Transmitter {
    pub fn new(options: &OutputOptions, writer: &dyn Writer, now: Instant) -> Self {
        let configured_rate = match (options.sysex_rate, writer.line_rate()) {
            (SysexRate::Auto, Some(line)) => SysexRate::BytesPerSecond(line.bytes_per_second()),
            (rate, _) => rate,
        };
        Self {
            tracks: Tracks::new(),
            pacer: Pacer::new(options.sysex_gap, now),
            configured_rate,
            traffic: Traffic::default(),
            max_lateness: Duration::ZERO,
            pieces_written: 0,
            writer_busy_at: None,
            sysex_busy_until: now,
            rate_limiter: writer.rate_limiter().zip(configured_rate.for_rate_limiter()),
            limiter_empty_at: now,
            has_warned_held_by_sysex: false,
        }
    }

    /// Calls [`Transmitter::write`] with one piece. This is the usual case, and allocates nothing.
    #[inline(always)]
    fn write_one(
        &mut self,
        outgoing: OutgoingPiece,
        writer: &mut dyn Writer,
        now: Instant,
    ) -> WriteOutcome {
        self.write(&[outgoing.piece], std::iter::once(outgoing), writer, now)
    }

    /// Calls [`Transmitter::write`] with any number of pieces.
    fn write_many<'a>(
        &mut self,
        outgoing: impl Iterator<Item = OutgoingPiece<'a>> + Clone,
        writer: &mut dyn Writer,
        now: Instant,
    ) -> WriteOutcome {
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
        outgoing: impl Iterator<Item = OutgoingPiece<'a>>,
        writer: &mut dyn Writer,
        now: Instant,
    ) -> WriteOutcome {
        let offered = match &self.rate_limiter {
            Some((rate_limiter, rate)) => fitting_pieces(pieces, rate_limiter, *rate, now),
            None => pieces,
        };
        let outcome = match offered {
            [] => WriteOutcome::stopped(StopReason::Full),
            offered => writer.write(offered, now),
        };

        let (mut bytes, mut last) = (0, None);
        for taken in outgoing.take(outcome.taken) {
            bytes += taken.piece.bytes.len();
            self.pieces_written += 1;
            if taken.is_last {
                self.traffic.messages += 1;
                let reached_all_receivers = !outcome.missed_by_some;
                self.tracks.observe(
                    taken.track,
                    taken.message,
                    reached_all_receivers,
                    self.pieces_written,
                );
            }
            last = Some(taken);
        }
        self.traffic.bytes += bytes as u64;
        if let Some(last) = last {
            if last.is_sysex {
                self.pace_sysex(last, bytes, writer, now);
            }
            if let Some((rate_limiter, rate)) = &self.rate_limiter {
                self.limiter_empty_at = rate_limiter.charge(*rate, bytes, now);
            }
        }
        self.writer_busy_at = None;
        if let Some(StopReason::Full | StopReason::Partial) = outcome.stop {
            self.writer_busy_at = Some(now);
            // Time that a slow receiver cost must not be made up for with a burst.
            self.pacer.skip_to(now);
            if writer.is_behind_other_sysex() {
                self.sysex_busy_until = self.sysex_busy_until.max(now);
            }
        }
        outcome
    }

    /// Keeps the pacer from making up for unused time before `now` with a burst.
    pub fn skip_pacer_to(&mut self, now: Instant) {
        self.pacer.skip_to(now);
    }

    /// Charges the pacer for `bytes` of one SysEx, of which `last` is the last piece written.
    fn pace_sysex(
        &mut self,
        last: OutgoingPiece,
        bytes: usize,
        writer: &mut dyn Writer,
        now: Instant,
    ) {
        if let Some(rate) = self.current_sysex_rate(writer, now) {
            // The rate counts a SysEx's data, and not the headers of the packets that carry it.
            let data_share = last.message.sysex_size() as f64 / last.message.len() as f64;
            self.pacer.charge(rate, (bytes as f64 * data_share).ceil() as usize);
        }
        self.sysex_busy_until = now + self.pacer.backlog(now);
        // A sender of packets may spread one SysEx over several messages.
        let continues_later =
            matches!(last.message, RawMessage::SysexPackets(packets) if !packets.is_ended());
        if last.is_last && !continues_later {
            self.pacer.end_sysex();
        }
    }

    /// Writes the short messages at the start of `messages`, for an output with nothing waiting.
    /// It takes none during the pause after a SysEx. The caller queues what is not taken.
    #[inline(always)]
    pub fn write_direct(
        &mut self,
        track: TrackSlot,
        messages: &[RawMessage],
        writer: &mut dyn Writer,
        now: Instant,
    ) -> WriteOutcome {
        match messages.first().and_then(|first| OutgoingPiece::short(track, first, now)) {
            None => WriteOutcome::default(),
            Some(_) if self.pacer.is_pausing() => WriteOutcome::default(),
            Some(only) if messages.len() == 1 => self.write_one(only, writer, now),
            Some(_) => {
                let batch = messages.iter().take(MAX_BATCH);
                self.write_many(
                    batch.map_while(|it| OutgoingPiece::short(track, it, now)),
                    writer,
                    now,
                )
            }
        }
    }

    /// Writes from the queue until it is empty, something holds it up, or one poll's work is done.
    /// After [`StopReason::Failed`], the message that failed is gone from the queue.
    pub fn write_queue(
        &mut self,
        queue: &mut OutputQueue,
        writer: &mut dyn Writer,
        now: Instant,
    ) -> Option<StopReason> {
        self.writer_busy_at = None;
        let mut budget = PollBudget { pieces: MAX_BATCH, bytes: BYTES_PER_POLL };
        while budget.pieces > 0 && budget.bytes > 0 {
            self.update_pause(writer, now);
            let step = match queue.front().map(|entry| &entry.item) {
                None => WriteStep::Wait,
                Some(_) if self.pacer.is_pausing() => {
                    self.write_overtaker(queue, &mut budget, writer, now)
                }
                Some(QueueItem::Release(_)) => self.expand_release(queue, &mut budget, now),
                Some(QueueItem::Message(message, _)) if message.is_sysex() => {
                    self.write_sysex(queue, &mut budget, writer, now)
                }
                Some(QueueItem::Message(..)) => self.write_shorts(queue, &mut budget, writer, now),
            };
            match step {
                WriteStep::Continue => {}
                WriteStep::Wait => break,
                WriteStep::Stopped(stop) => return Some(stop),
            }
        }
        None
    }

    /// When [`Transmitter::write_queue`] can next get further.
    #[inline(always)]
    pub fn deadline(&self, queue: &OutputQueue) -> Deadline {
        if queue.is_empty() && !self.pacer.awaits_flush() {
            Deadline::Never
        } else if let Some(busy_at) = self.writer_busy_at {
            Deadline::At(busy_at + WRITER_POLL_INTERVAL)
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

    /// Makes the next attempt due without waiting for [`WRITER_POLL_INTERVAL`].
    pub const fn retry_now(&mut self) {
        self.writer_busy_at = None;
    }

    /// Ends the pause after a SysEx, so that a device that has gone is not asked if it is flushed.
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

    /// Replaces the release at the front of the queue by the messages that end its notes. Which
    /// notes sound is known only when all messages ahead of it have been written.
    fn expand_release(
        &mut self,
        queue: &mut OutputQueue,
        budget: &mut PollBudget,
        now: Instant,
    ) -> WriteStep {
        if let Some(QueueEntry { item: QueueItem::Release(release), track, .. }) = queue.pop() {
            queue.push_front(self.tracks.release(track, release), now);
        }
        budget.pieces = budget.pieces.saturating_sub(RELEASE_COST);
        WriteStep::Continue
    }

    fn write_shorts(
        &mut self,
        queue: &mut OutputQueue,
        budget: &mut PollBudget,
        writer: &mut dyn Writer,
        now: Instant,
    ) -> WriteStep {
        if let Some(front) = queue.front()
            && self.is_skipped(front, now)
            && !queue.front_has_begun()
        {
            self.tracks.count_late(front.track);
            queue.pop();
            budget.pieces = budget.pieces.saturating_sub(1);
            return WriteStep::Continue;
        }
        let behind_front = queue.iter().take(budget.pieces).skip(1);
        let count = 1 + behind_front
            .take_while(|entry| {
                OutgoingPiece::queued_short(entry).is_some() && !self.is_skipped(entry, now)
            })
            .count();
        let shorts = queue.iter().take(count).map_while(OutgoingPiece::queued_short);
        let outcome = self.write_many(shorts, writer, now);
        budget.pieces = budget.pieces.saturating_sub(outcome.taken.max(1));
        self.observe_lateness(queue.iter().take(outcome.taken), now);
        for _ in 0..settled_count(outcome) {
            queue.pop();
        }
        if outcome.stop == Some(StopReason::Partial) {
            // No whole piece has left, but the message has begun and can't be unscheduled.
            queue.advance_front(0);
        }
        if outcome.stop == Some(StopReason::Full) && writer.is_behind_other_sysex() {
            return self.write_overtaker(queue, budget, writer, now);
        }
        WriteStep::after(outcome.stop)
    }

    /// Whether the entry's track would leave it out if its turn came now.
    #[inline]
    fn is_skipped(&self, entry: &QueueEntry, now: Instant) -> bool {
        entry.is_late(now) && self.tracks.skips_late(entry.track)
    }

    fn write_sysex(
        &mut self,
        queue: &mut OutputQueue,
        budget: &mut PollBudget,
        writer: &mut dyn Writer,
        now: Instant,
    ) -> WriteStep {
        let Some((&QueueEntry { track, time, .. }, message, rest)) = queue.front_sysex() else {
            return WriteStep::Wait;
        };
        // This is `None` if the backend can't tell a device from a program.
        let is_hardware = writer.reaches_hardware(now);
        let rate = self.configured_rate.for_sysex(is_hardware);
        // Idle time before this SysEx was due must not be made up for with a burst.
        self.pacer.skip_to(time);
        let allowed_bytes = match rate {
            None => budget.bytes,
            Some(rate) => match self.pacer.allowance(rate, now) {
                Some(bytes) => budget.bytes.min(bytes),
                // The next piece is not due yet.
                None => return self.write_overtaker(queue, budget, writer, now),
            },
        };
        let piece_size = match message {
            RawMessage::SysexPackets(packets) => packets.packet_len(),
            _ => pacer::piece_size(writer.fragmentation(), rate, message.len()),
        };
        let piece_count = rest.len().div_ceil(piece_size);
        let pieces = rest.chunks(piece_size).enumerate().map(|(index, bytes)| OutgoingPiece {
            piece: Piece { bytes, time },
            track,
            message,
            is_sysex: true,
            is_last: index + 1 == piece_count,
        });
        let allowed_pieces = budget.pieces.min(allowed_bytes.div_ceil(piece_size));
        let outcome = self.write_many(pieces.take(allowed_pieces), writer, now);

        let bytes = outcome.taken * piece_size;
        budget.pieces = budget.pieces.saturating_sub(outcome.taken.max(1));
        budget.bytes = budget.bytes.saturating_sub(bytes);
        // After a failed piece the rest is dropped too, so that nobody gets a SysEx with a hole.
        if outcome.taken == piece_count || outcome.stop == Some(StopReason::Failed) {
            queue.pop();
        } else if outcome.taken > 0 || outcome.stop == Some(StopReason::Partial) {
            queue.advance_front(bytes);
        }
        match outcome.stop {
            // A device that takes SysEx slowly paces it too, so real-time messages may overtake.
            Some(StopReason::Full | StopReason::Partial)
                if is_hardware == Some(true) || writer.is_behind_other_sysex() =>
            {
                self.write_overtaker(queue, budget, writer, now)
            }
            stop => WriteStep::after(stop),
        }
    }

    /// While the front of the queue must wait, MIDI lets a real-time message go ahead of it.
    fn write_overtaker(
        &mut self,
        queue: &mut OutputQueue,
        budget: &mut PollBudget,
        writer: &mut dyn Writer,
        now: Instant,
    ) -> WriteStep {
        if let Some(entry) = queue.overtaker().filter(|entry| self.is_skipped(entry, now)) {
            self.tracks.count_late(entry.track);
            queue.remove_overtaker();
            budget.pieces = budget.pieces.saturating_sub(1);
            return WriteStep::Continue;
        }
        let Some(overtaker) = queue.overtaker().and_then(OutgoingPiece::queued_short) else {
            return WriteStep::Wait;
        };
        let outcome = self.write_one(overtaker, writer, now);
        budget.pieces = budget.pieces.saturating_sub(1);
        self.observe_lateness(queue.overtaker().into_iter().take(outcome.taken), now);
        if settled_count(outcome) > 0 {
            queue.remove_overtaker();
        }
        WriteStep::after(outcome.stop)
    }

    /// Accounts for short messages that have been written from the queue. Those that bypass the
    /// queue are never late, so the fast path pays nothing for this.
    fn observe_lateness<'a>(
        &mut self,
        written: impl Iterator<Item = &'a QueueEntry>,
        now: Instant,
    ) {
        // The messages of one batch or chord are equally late, and comparing is cheaper than
        // subtracting. A message whose time is `now` is not late at all.
        let mut measured = (OUTPUT, now);
        for entry in written {
            if (entry.track, entry.time) != measured {
                measured = (entry.track, entry.time);
                let lateness = now.saturating_duration_since(entry.time);
                self.max_lateness = self.max_lateness.max(lateness);
                self.tracks.observe_lateness(entry.track, lateness);
            }
            // A track that skips has written a late message only if it began in time, so that one
            // is not counted.
            if entry.is_late(now) && !self.tracks.skips_late(entry.track) {
                self.tracks.count_late(entry.track);
            }
        }
    }

    /// The output's own figure covers all tracks.
    pub fn max_lateness(&self, track: TrackSlot) -> Duration {
        match track {
            OUTPUT => self.max_lateness,
            _ => self.tracks.max_lateness(track),
        }
    }

    /// The rate for the present receivers, or `None` if SysEx is not paced.
    fn current_sysex_rate(&self, writer: &mut dyn Writer, now: Instant) -> Option<ByteRate> {
        self.configured_rate.for_sysex(writer.reaches_hardware(now))
    }

    /// Whether a short message has waited for [`AUDIBLE_WAIT`] behind SysEx that is paced by
    /// [`SysexRate::Auto`]. It is true at most once.
    pub fn should_warn_held_by_sysex(
        &mut self,
        queue: &OutputQueue,
        writer: &mut dyn Writer,
        now: Instant,
    ) -> bool {
        let should_warn = !self.has_warned_held_by_sysex
            && self.configured_rate == SysexRate::Auto
            && queue.sysex_progress().is_some()
            && self.current_sysex_rate(writer, now).is_some()
            && queue.oldest_blocked_short().is_some_and(|since| now >= since + AUDIBLE_WAIT);
        self.has_warned_held_by_sysex |= should_warn;
        should_warn
    }

    pub const fn traffic(&self) -> Traffic {
        self.traffic
    }

    /// The field of this name, extended by a pause that queued messages are waiting for.
    pub fn sysex_busy_until(&self, queue: &OutputQueue, now: Instant) -> Instant {
        if queue.is_empty() || !self.pacer.is_pausing() {
            self.sysex_busy_until
        } else {
            self.sysex_busy_until.max(now + self.pacer.pause_left(now))
        }
    }

    /// The time until all that has been written has left, as far as that can be told.
    pub fn time_to_flush(&self, writer: &mut dyn Writer, now: Instant) -> Duration {
        let until_next_look =
            if writer.is_flushed(now) { Duration::ZERO } else { WRITER_POLL_INTERVAL };
        self.pacer.backlog(now).max(self.limiter_backlog(now)).max(until_next_look)
    }

    /// Whether a track has written nothing, or a piece after its last one has left the writer. The
    /// track is then drained, even if other tracks keep the output from ever being flushed.
    pub fn has_track_drained(&self, track: TrackSlot, writer: &dyn Writer) -> bool {
        let last_piece = self.tracks.last_piece(track);
        last_piece == 0 || self.pieces_written.saturating_sub(writer.unsent() as u64) > last_piece
    }

    /// How long the queued SysEx takes at its rate, with the pauses.
    pub fn sysex_time(
        &self,
        queue: &OutputQueue,
        writer: &mut dyn Writer,
        now: Instant,
    ) -> Duration {
        let paced = self
            .current_sysex_rate(writer, now)
            .map(|rate| rate.time_for(queue.sysex_bytes_left()));
        paced.unwrap_or_default() + self.pacer.gap() * queue.sysex_count() as u32
    }

    /// How long a message that is sent now would wait for the pacing. Where only the receiver holds
    /// the queue up, it is how long the oldest message has waited.
    pub fn backlog(&self, queue: &OutputQueue, writer: &mut dyn Writer, now: Instant) -> Duration {
        let paced = self.sysex_time(queue, writer, now)
            + self.pacer.backlog(now)
            + self.pacer.pause_left(now);
        let in_queue = match queue.front() {
            Some(oldest) if paced.is_zero() => now.saturating_duration_since(oldest.time),
            _ => paced,
        };
        in_queue + self.limiter_backlog(now)
    }

    fn limiter_backlog(&self, now: Instant) -> Duration {
        self.limiter_empty_at.saturating_duration_since(now)
    }
}

/// How many whole messages a write has dealt with: those taken, and one that failed for good.
pub(super) fn settled_count(outcome: WriteOutcome) -> usize {
    outcome.taken + usize::from(outcome.stop == Some(StopReason::Failed))
}

/// The first pieces, as far as the rate limiter has free space for them.
fn fitting_pieces<'a>(
    pieces: &'a [Piece<'a>],
    rate_limiter: &RateLimiter,
    rate: ByteRate,
    now: Instant,
) -> &'a [Piece<'a>] {
    if pieces.first().is_none_or(|first| !rate_limiter.fits(rate, first.bytes.len(), now)) {
        return &[];
    }
    let (free_space, mut bytes) = (rate_limiter.free_space(rate, now), 0);
    let fitting_pieces = pieces.iter().take_while(|piece| {
        bytes += piece.bytes.len();
        bytes <= free_space
    });
    // A piece that is larger than the whole buffer goes alone.
    pieces.get(..fitting_pieces.count().max(1)).unwrap_or(pieces)
}
