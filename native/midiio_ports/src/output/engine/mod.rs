//! An output's logic, as a state machine with no threads, timers or clock.
//!
//! The [`OutputEngine`] is made of the parts in this folder. [`super::driver`] runs it.
//!
//! A track is one sender's handle on a shared output, with its own schedule and its own record of
//! sounding notes. It has nothing to do with the tracks of a MIDI file.

mod late;
mod pacer;
mod queue;
mod schedule;
mod tracks;
mod transmitter;

use std::time::{Duration, Instant};

use midiio_backends::{Error, Result, StopReason, WriteOutcome, Writer};
use midiio_core::raw_message::RawMessage;

pub use self::late::LatePolicy;
use self::late::Overdue;
pub use self::pacer::SysexRate;
use self::queue::{OutputQueue, QueueEntry, QueueItem, SendTiming};
pub(super) use self::schedule::Schedule;
pub(super) use self::tracks::Release;
use self::tracks::{OUTPUT, TrackSlot};
pub use self::tracks::{ReleaseScope, TrackId, TrackOptions};
pub(super) use self::transmitter::WRITER_POLL_INTERVAL;
use self::transmitter::{Transmitter, settled_count};
use super::MAX_BATCH;
use super::options::{OutputOptions, OutputStatus};
use super::waiting::WaitStatus;
use crate::clock::{Now, Time};
use crate::deadline::Deadline;
use crate::listener::PortEvent;
use crate::phase::Phase;

/// Whether the caller's thread may write to the backend.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WriteMode {
    Immediate,
    /// The messages are only queued, and the next poll writes them.
    Deferred,
}

/// Whether an output took the messages that it was offered.
#[must_use]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Acceptance {
    Accepted,
    /// Nothing was taken. Wait for [`super::Output::wait_for_space`], and send again.
    Full {
        /// Whether to wait until the queue would accept a SysEx too. That is also set when due
        /// messages are waiting for space, because one of them may be a SysEx.
        for_sysex: bool,
    },
}

/// Something that the engine needs its driver to do.
pub(super) enum EngineNotice {
    /// Report that this many accepted messages will never be written.
    Lost(usize),
    /// Pass this event to the port's owner.
    Event(PortEvent),
    /// Free these messages. There may be a million, which is too many for the caller's thread.
    Discarded(Schedule),
}

/// When [`OutputEngine::poll`] must next be called. The earlier of the two counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Deadlines {
    /// When the queue can move again. A millisecond of lateness does no harm here.
    pub queue: Deadline,
    /// When the first scheduled message is due, on the host's clock. This one must be met exactly.
    pub schedule: Option<Time>,
}

impl Deadlines {
    /// Whether a wake-up that was set for `other` could come too late for these.
    #[inline]
    pub fn is_earlier_than(self, other: Self) -> bool {
        let is_schedule_earlier = match (self.schedule, other.schedule) {
            (Some(ours), Some(theirs)) => ours < theirs,
            (ours, _) => ours.is_some(),
        };
        is_schedule_earlier || self.queue.is_before(other.queue)
    }
}

/// Decides what an output writes, and when.
///
/// A message moves from the [`Schedule`], when it is due, to the [`OutputQueue`], and from there
/// through the [`Transmitter`] to the backend. A message that finds both empty goes straight to the
/// transmitter.
///
/// The driver calls one method for each event, such as [`OutputEngine::send`] or
/// [`OutputEngine::cancel`], and lends the engine the time and the backend's writer for that call.
/// Afterwards it must act on [`OutputEngine::take_notices`], and arrange for [`OutputEngine::poll`]
/// to be called by [`OutputEngine::deadlines`]. Polling early or twice is harmless.
///
/// Every accepted message is written once, taken back by its sender, left out by its track's
/// [`LatePolicy`], or counted in a [`EngineNotice::Lost`]. The deadlines are computed from the
/// state and stored nowhere, so no event can leave a message waiting without one.
pub(super) struct OutputEngine {
    /// What senders are told. A closed output goes on writing until it is finished.
    phase: Phase,
    /// Whether writing has stopped for good. Unlike `phase`, this can be set during a close.
    device_gone: bool,
    /// Whether [`OutputEngine::finish`], the last step of closing, has run.
    finished: bool,
    max_sysex: usize,
    schedule: Schedule,
    queue: OutputQueue,
    transmitter: Transmitter,
    /// The driver empties this after each call, and a call adds at most four.
    notices: Vec<EngineNotice>,
}

impl OutputEngine {
    pub fn new(options: &OutputOptions, writer: &dyn Writer, now: Instant) -> Self {
        Self {
            phase: Phase::Open,
            device_gone: false,
            finished: false,
            max_sysex: options.max_sysex,
            schedule: Schedule::default(),
            queue: OutputQueue::default(),
            transmitter: Transmitter::new(options, writer, now),
            notices: Vec::new(),
        }
    }

    /// Does what is due. One call does a limited amount of work, and sets an immediate deadline if
    /// more is left.
    pub fn poll(&mut self, writer: &mut dyn Writer, now: Now) {
        self.queue_due_messages(now, MAX_BATCH);
        self.write_queue(writer, now.instant);
    }

    #[inline(always)]
    pub fn deadlines(&self) -> Deadlines {
        let queue = self.transmitter.deadline(&self.queue);
        let schedule = if self.schedule.is_empty() { None } else { self.schedule_deadline() };
        Deadlines { queue, schedule }
    }

    fn schedule_deadline(&self) -> Option<Time> {
        let (time, message) = self.schedule.first()?;
        // A message that the queue has no space for waits for the queue's own deadline.
        self.queue.accepts(message).then_some(time)
    }

    #[inline]
    pub fn has_notices(&self) -> bool {
        !self.notices.is_empty()
    }

    pub fn take_notices(&mut self) -> Vec<EngineNotice> {
        std::mem::take(&mut self.notices)
    }

    /// Accepts all of the messages or none.
    #[inline(always)]
    pub fn send(
        &mut self,
        track: TrackId,
        messages: impl AsRef<[RawMessage]> + IntoIterator<Item = RawMessage>,
        mode: WriteMode,
        writer: &mut dyn Writer,
        now: Now,
    ) -> Result<Acceptance> {
        let slot = self.check_send(track, messages.as_ref(), writer)?;
        self.accept(slot, messages, None, mode, writer, now)
    }

    pub fn send_at(
        &mut self,
        track: TrackId,
        (time, message): (Time, RawMessage),
        mode: WriteMode,
        writer: &mut dyn Writer,
        now: Now,
    ) -> Result<Acceptance> {
        let slot = self.check_send(track, std::slice::from_ref(&message), writer)?;
        let is_first = self.schedule.first_time().is_none_or(|first| time < first);
        if is_first && time <= now.host_time() {
            let overdue = Overdue(now.host_time().abs_diff(time));
            return self.accept(slot, [message], Some(overdue), mode, writer, now);
        }
        if message.is_sysex() && time < now.host_time() {
            // A SysEx is paced from its scheduled time. That time has passed, so the pacer would
            // send a burst to catch up.
            self.transmitter.skip_pacer_to(now.instant);
        }
        self.schedule.add(slot, time, message)?;
        Ok(Acceptance::Accepted)
    }

    /// Checks that the track is open and may send these messages, and returns its slot.
    #[inline(always)]
    fn check_send(
        &self,
        track: TrackId,
        messages: &[RawMessage],
        writer: &dyn Writer,
    ) -> Result<TrackSlot> {
        let slot = self.transmitter.tracks.slot(track)?;
        self.phase.check()?;
        if messages.iter().any(RawMessage::is_sysex) {
            let limit = self.max_sysex(writer);
            if messages.iter().any(|message| message.sysex_size() > limit) {
                return Err(Error::TooLarge(limit));
            }
        }
        Ok(slot)
    }

    /// Takes messages that are due now. They are written at once if nothing is ahead of them.
    /// `overdue` is given for a message that was sent with a time.
    #[inline(always)]
    fn accept(
        &mut self,
        slot: TrackSlot,
        messages: impl AsRef<[RawMessage]> + IntoIterator<Item = RawMessage>,
        overdue: Option<Overdue>,
        mode: WriteMode,
        writer: &mut dyn Writer,
        now: Now,
    ) -> Result<Acceptance> {
        let may_write = mode == WriteMode::Immediate && self.queue.is_empty();
        // What was due earlier goes first. The queue's limit bounds this work.
        let is_behind = !self.schedule.is_empty() && self.queue_due_messages(now, usize::MAX);
        let mut outcome = WriteOutcome::default();
        let mut timing = if overdue.is_some() { SendTiming::Scheduled } else { SendTiming::Direct };
        if self.queue.is_empty() {
            // Late messages are dealt with as they leave the queue, so they can't bypass it.
            if may_write && (slot == OUTPUT || !overdue.is_some_and(Overdue::may_be_late)) {
                outcome =
                    self.transmitter.write_direct(slot, messages.as_ref(), writer, now.instant);
                if outcome.taken == messages.as_ref().len() {
                    return Ok(Acceptance::Accepted);
                }
            }
            // A past time means now, so with nothing ahead of it, it can no longer be unscheduled.
            timing = SendTiming::Direct;
        } else if let Some(full) = self.refusal(messages.as_ref(), is_behind) {
            return Ok(full);
        }
        for message in messages.into_iter().skip(settled_count(outcome)) {
            let late_from = late_from(slot, &message, overdue, now);
            let item = QueueItem::Message(message, timing);
            self.push(QueueEntry { item, track: slot, time: now.instant, late_from });
        }
        if may_write && outcome.stop.is_none() {
            self.write_queue(writer, now.instant);
        } else {
            self.handle_stop(outcome.stop, writer);
        }
        self.phase.check()?;
        Ok(Acceptance::Accepted)
    }

    /// The answer to a sender whose messages don't fit. `is_behind` says that scheduled messages
    /// are due and don't fit either. Only real-time messages may go ahead of those.
    fn refusal(&self, messages: &[RawMessage], is_behind: bool) -> Option<Acceptance> {
        let fits = |message: &RawMessage| {
            self.queue.accepts(message) && (!is_behind || message.is_real_time())
        };
        if messages.iter().all(fits) {
            return None;
        }
        let for_sysex = is_behind || messages.iter().any(RawMessage::is_sysex);
        Some(Acceptance::Full { for_sysex })
    }

    fn push(&mut self, entry: QueueEntry) {
        if entry.message().is_some_and(RawMessage::is_real_time) {
            // It may be able to pass what the writer has refused.
            self.transmitter.retry_now();
        }
        self.queue.push(entry);
    }

    /// Moves up to `limit` due messages to the queue. Returns whether one didn't fit there.
    fn queue_due_messages(&mut self, now: Now, limit: usize) -> bool {
        let host_time = now.host_time();
        for _ in 0..limit {
            let Some((time, message)) =
                self.schedule.first().filter(|(time, _)| *time <= host_time)
            else {
                break;
            };
            if !self.queue.accepts(message) {
                return true;
            }
            let overdue = host_time.abs_diff(time);
            let due = now.instant.checked_sub(Duration::from_nanos(overdue)).unwrap_or(now.instant);
            if let Some((slot, message)) = self.schedule.pop() {
                let late_from = late_from(slot, &message, Some(Overdue(overdue)), now);
                let item = QueueItem::Message(message, SendTiming::Scheduled);
                self.push(QueueEntry { item, track: slot, time: due, late_from });
            }
        }
        false
    }

    fn write_queue(&mut self, writer: &mut dyn Writer, now: Instant) {
        let stop = self.transmitter.write_queue(&mut self.queue, writer, now);
        if self.transmitter.should_warn_held_by_sysex(&self.queue, writer, now) {
            self.notices.push(EngineNotice::Event(PortEvent::HeldBySysex));
        }
        self.handle_stop(stop, writer);
    }

    fn handle_stop(&mut self, stop: Option<StopReason>, writer: &dyn Writer) {
        match stop {
            Some(StopReason::Failed) => self.report_lost(1),
            Some(StopReason::Gone) => self.disconnect(writer),
            Some(StopReason::Full | StopReason::Partial) | None => {}
        }
    }

    pub fn open_track(&mut self, options: TrackOptions) -> Result<TrackId> {
        if self.phase == Phase::Closed {
            return Err(Error::NotOpen);
        }
        self.transmitter.tracks.open(options)
    }

    /// Drops the track's schedule, and ends its notes and pedals that no other track holds.
    pub fn close_track(&mut self, track: TrackId, now: Instant) {
        let Ok(slot) = self.transmitter.tracks.slot(track) else { return };
        self.transmitter.tracks.close(slot);
        // A closing output releases all its tracks together.
        if self.phase != Phase::Closed {
            self.remove_scheduled(slot);
            self.release(slot, Release::Last, now);
        }
    }

    /// Takes back what is scheduled, and releases the notes. On the output itself it reaches every
    /// track, and its scope is always everything.
    pub fn cancel(&mut self, track: TrackId, scope: ReleaseScope, now: Instant) {
        if let (Phase::Open, Ok(slot)) = (self.phase, self.transmitter.tracks.slot(track)) {
            self.remove_scheduled(slot);
            self.release(
                slot,
                if slot == OUTPUT { Release::All } else { Release::Own(scope) },
                now,
            );
        }
    }

    /// Takes back what is scheduled, and returns how many messages that was.
    pub fn unschedule(&mut self, track: TrackId) -> Result<usize> {
        self.phase.check()?;
        let slot = self.transmitter.tracks.slot(track)?;
        Ok(self.remove_scheduled(slot))
    }

    /// Also takes scheduled messages that are due and wait in the queue, since a slow line can
    /// leave many seconds of them there.
    fn remove_scheduled(&mut self, slot: TrackSlot) -> usize {
        let removed = match slot {
            OUTPUT => std::mem::take(&mut self.schedule),
            _ => self.schedule.remove_track(slot),
        };
        let count = removed.len() + self.queue.remove_scheduled(slot);
        self.discard(removed);
        count
    }

    fn release(&mut self, slot: TrackSlot, release: Release, now: Instant) {
        if self.device_gone {
            // Nothing can be written, but a closed track's slot must still be freed.
            self.transmitter.tracks.release(slot, release);
        } else {
            self.queue.push_release(slot, release, now);
        }
    }

    /// The device has gone, so all that has not been transmitted is lost.
    pub fn disconnect(&mut self, writer: &dyn Writer) {
        self.abandon_unsent(writer);
        if self.phase == Phase::Open {
            self.phase = Phase::Disconnected;
            self.notices.push(EngineNotice::Event(PortEvent::Disconnected));
        }
    }

    fn abandon_unsent(&mut self, writer: &dyn Writer) {
        if !std::mem::replace(&mut self.device_gone, true) {
            let queue = std::mem::take(&mut self.queue);
            let schedule = std::mem::take(&mut self.schedule);
            self.report_lost(queue.message_count() + schedule.len() + writer.unsent());
            self.discard(schedule);
            self.transmitter.forget_pause();
        }
    }

    /// The first step of closing. It refuses further messages, and returns what was scheduled.
    pub fn begin_closing(&mut self) -> Schedule {
        self.phase = Phase::Closed;
        std::mem::take(&mut self.schedule)
    }

    /// Queues the output's own release, if any, and that of all tracks, and writes what it can.
    pub fn release_at_close(
        &mut self,
        output_release: Option<Release>,
        writer: &mut dyn Writer,
        now: Instant,
    ) {
        if let Some(release) = output_release {
            self.release(OUTPUT, release, now);
        }
        if self.transmitter.tracks.any_in_use() {
            self.release(OUTPUT, Release::Tracks, now);
        }
        self.write_queue(writer, now);
    }

    pub fn has_queued_release(&self) -> bool {
        // Each entry of the queue is either a message or a release.
        self.queue.len() > self.queue.message_count()
    }

    /// Drops all queued SysEx if sending it would take longer than `limit`.
    pub fn drop_slow_sysex(&mut self, limit: Duration, writer: &mut dyn Writer, now: Instant) {
        if self.transmitter.sysex_time(&self.queue, writer, now) > limit {
            let dropped = self.queue.drop_messages(RawMessage::is_sysex, now);
            self.report_lost(dropped);
        }
    }

    /// Drops all queued messages, so that the releases behind them can leave.
    pub fn drop_queued_messages(&mut self, now: Instant) {
        let dropped = self.queue.drop_messages(|_| true, now);
        self.report_lost(dropped);
    }

    /// The last step of closing. What has not left is lost, and the writer is never used again.
    pub fn finish(&mut self, writer: &dyn Writer) {
        self.abandon_unsent(writer);
        self.phase = Phase::Closed;
        self.finished = true;
        // A closed port lives as long as any term refers to it, so it keeps only its counters.
        self.transmitter.tracks.clear();
    }

    fn report_lost(&mut self, count: usize) {
        if count > 0 {
            self.notices.push(EngineNotice::Lost(count));
        }
    }

    fn discard(&mut self, schedule: Schedule) {
        if !schedule.is_empty() {
            self.notices.push(EngineNotice::Discarded(schedule));
        }
    }
}

/// Only a message that was sent on a track, and with a time, can be late.
#[inline(always)]
fn late_from(
    slot: TrackSlot,
    message: &RawMessage,
    overdue: Option<Overdue>,
    now: Now,
) -> Option<Instant> {
    overdue.filter(|_| slot != OUTPUT)?.late_from(message, now.instant)
}

/// Questions about the state. None of them changes a deadline.
impl OutputEngine {
    pub const fn is_finished(&self) -> bool {
        self.finished
    }

    pub const fn has_scheduled(&self) -> bool {
        !self.schedule.is_empty()
    }

    /// The size of the largest SysEx that both the option and the writer allow.
    pub fn max_sysex(&self, writer: &dyn Writer) -> usize {
        self.max_sysex.min(pacer::largest_sysex(writer.fragmentation()))
    }

    /// How many of a track's messages are queued, and how many are scheduled. The output's own
    /// counts are those of all tracks.
    fn pending(&self, slot: TrackSlot) -> (usize, usize) {
        match slot {
            OUTPUT => (self.queue.len(), self.schedule.len()),
            _ => (self.queue.len_of(slot), self.schedule.len_of(slot)),
        }
    }

    pub fn status(&self, track: TrackId, writer: &mut dyn Writer, now: Instant) -> OutputStatus {
        let traffic = self.transmitter.traffic();
        // A finished output has no slots left, but it keeps its own counters.
        let slot = match track {
            TrackId::OUTPUT => Ok(OUTPUT),
            _ => self.transmitter.tracks.slot(track),
        };
        let max_lateness =
            slot.as_ref().map_or(Duration::ZERO, |&slot| self.transmitter.max_lateness(slot));
        if self.finished {
            return OutputStatus { traffic, max_lateness, ..OutputStatus::default() };
        }
        let late = slot.as_ref().map_or(0, |&slot| self.transmitter.tracks.late_count(slot));
        let (queued, scheduled) = slot.map_or((0, 0), |slot| self.pending(slot));
        OutputStatus {
            connected: self.phase == Phase::Open,
            traffic,
            queued,
            scheduled,
            late,
            backlog: self.transmitter.backlog(&self.queue, writer, now),
            sysex_progress: self.queue.sysex_progress(),
            max_lateness,
        }
    }

    pub fn sounding(&self, track: TrackId) -> Vec<(u8, u8)> {
        let tracks = &self.transmitter.tracks;
        tracks.slot(track).map(|slot| tracks.sounding(slot)).unwrap_or_default()
    }

    /// Whether a sender that was told [`Acceptance::Full`] should try again.
    pub fn check_space(&self, for_sysex: bool) -> Result<WaitStatus> {
        self.phase.check()?;
        Ok(if self.queue.has_space(for_sysex) { WaitStatus::Done } else { WaitStatus::Wait(None) })
    }

    /// Whether all that a track has queued or scheduled has left.
    pub fn check_drained(
        &self,
        track: TrackId,
        writer: &mut dyn Writer,
        now: Instant,
    ) -> Result<WaitStatus> {
        self.phase.check()?;
        let slot = self.transmitter.tracks.slot(track)?;
        if self.pending(slot) != (0, 0) {
            return Ok(WaitStatus::Wait(None));
        }
        if slot != OUTPUT && self.transmitter.has_track_drained(slot, writer) {
            return Ok(WaitStatus::Done);
        }
        Ok(match self.check_flushed(writer, now)? {
            // The track's last piece can leave the system's buffer while others still fill the
            // queue, and nothing announces that.
            WaitStatus::Wait(None) => WaitStatus::Wait(Some(WRITER_POLL_INTERVAL)),
            check => check,
        })
    }

    /// Whether the queue and the system's buffers are empty.
    pub fn check_flushed(&self, writer: &mut dyn Writer, now: Instant) -> Result<WaitStatus> {
        if self.finished {
            return Err(Error::NotOpen);
        }
        if self.device_gone {
            return Ok(WaitStatus::Done);
        }
        if !self.queue.is_empty() {
            return Ok(WaitStatus::Wait(None));
        }
        Ok(match self.transmitter.time_to_flush(writer, now) {
            Duration::ZERO => WaitStatus::Done,
            time => WaitStatus::Wait(Some(time.max(WRITER_POLL_INTERVAL))),
        })
    }

    /// When the pacing of the SysEx written so far ends. [`super::WaitTimeout::AfterSysex`] counts
    /// from then.
    pub fn sysex_busy_until(&self, now: Instant) -> Instant {
        self.transmitter.sysex_busy_until(&self.queue, now)
    }
}

#[cfg(test)]
impl OutputEngine {
    /// Adds up the queue's SysEx afresh, so that a test doesn't rely on the queue's own count.
    pub fn queued_sysex_bytes(&self) -> usize {
        self.queue.iter().filter_map(|entry| entry.message()).map(RawMessage::sysex_len).sum()
    }

    /// Whether an equal message is in the schedule or the queue.
    pub fn holds(&self, message: &RawMessage) -> bool {
        self.schedule.holds(message) || self.queue.iter().any(|it| it.message() == Some(message))
    }
}
