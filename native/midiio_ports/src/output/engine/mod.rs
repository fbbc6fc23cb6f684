//! An output's logic, as a state machine with no threads, timers or clock.

mod pacer;
mod queue;
mod schedule;
mod tracks;
mod transmitter;

use std::time::{Duration, Instant};

use midiio_backends::{Error, Result, Stop, Writer, Written};
use midiio_core::wire::Wire;

pub use self::pacer::SysexRate;
use self::queue::{Queue, Timing};
pub(super) use self::schedule::Schedule;
pub(super) use self::tracks::Release;
use self::tracks::{OUTPUT, Slot};
pub use self::tracks::{ReleaseScope, TrackId, TrackOptions};
pub(super) use self::transmitter::RETRY;
use self::transmitter::{Transmitter, settled};
use super::MAX_BATCH;
use super::options::{OutputOptions, OutputStatus};
use super::waiting::Check;
use crate::clock::{Now, Time};
use crate::deadline::Deadline;
use crate::listener::Event;
use crate::phase::Phase;

/// Whether the caller's thread may write to the backend.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Writing {
    Here,
    /// The messages are only queued, and the next poll writes them.
    Later,
}

#[must_use]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Acceptance {
    Accepted,
    /// Nothing was taken. Wait for [`super::Output::room`], and send again.
    Full {
        for_sysex: bool,
    },
}

/// Something that the engine needs its driver to do.
pub(super) enum Notice {
    /// Report that this many accepted messages will never be written.
    Lost(usize),
    /// Pass this event to the port's owner.
    Event(Event),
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
/// A message moves from the [`Schedule`], when it is due, to the [`Queue`], and from there through
/// the [`Transmitter`] to the backend. A message that finds both empty goes straight to the
/// transmitter.
///
/// The driver calls one method for each event, such as [`OutputEngine::send`] or [`OutputEngine::cancel`], and
/// lends the engine the time and the backend's writer for that call. Afterwards it must act on
/// [`OutputEngine::take_notices`], and arrange for [`OutputEngine::poll`] to be called by
/// [`OutputEngine::deadlines`]. Polling early or twice is harmless.
///
/// Every accepted message is written once, taken back by its sender, or counted in a
/// [`Notice::Lost`]. The deadlines are computed from the state and stored nowhere, so no event can
/// leave a message waiting without one.
pub(super) struct OutputEngine {
    /// What senders are told. A closed output goes on writing until it is finished.
    phase: Phase,
    device_gone: bool,
    finished: bool,
    max_sysex: usize,
    schedule: Schedule,
    queue: Queue,
    transmitter: Transmitter,
    /// The driver empties this after each call, and a call adds at most four.
    notices: Vec<Notice>,
}

impl OutputEngine {
    pub fn new(options: &OutputOptions, writer: &dyn Writer, now: Instant) -> Self {
        Self {
            phase: Phase::Open,
            device_gone: false,
            finished: false,
            max_sysex: options.max_sysex,
            schedule: Schedule::default(),
            queue: Queue::default(),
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
        let (time, wire) = self.schedule.first()?;
        // A message that the queue has no room for waits for the queue's own deadline.
        self.queue.accepts(wire).then_some(time)
    }

    #[inline]
    pub fn has_notices(&self) -> bool {
        !self.notices.is_empty()
    }

    pub fn take_notices(&mut self) -> Vec<Notice> {
        std::mem::take(&mut self.notices)
    }

    /// Accepts all of the messages or none.
    #[inline(always)]
    pub fn send(
        &mut self,
        track: TrackId,
        messages: impl AsRef<[Wire]> + IntoIterator<Item = Wire>,
        writing: Writing,
        writer: &mut dyn Writer,
        now: Now,
    ) -> Result<Acceptance> {
        let slot = self.admit(track, messages.as_ref(), writer)?;
        self.accept(slot, messages, Timing::Direct, writing, writer, now)
    }

    pub fn send_at(
        &mut self,
        track: TrackId,
        (time, wire): (Time, Wire),
        writing: Writing,
        writer: &mut dyn Writer,
        now: Now,
    ) -> Result<Acceptance> {
        let slot = self.admit(track, std::slice::from_ref(&wire), writer)?;
        let is_first = self.schedule.first_time().is_none_or(|first| time < first);
        if is_first && time <= now.host_time() {
            return self.accept(slot, [wire], Timing::Scheduled, writing, writer, now);
        }
        if wire.is_sysex() && time < now.host_time() {
            // A SysEx is paced from its scheduled time. That time has passed, so the pacer would
            // send a burst to catch up.
            self.transmitter.skip_pacer_to(now.instant);
        }
        self.schedule.add(slot, time, wire)?;
        Ok(Acceptance::Accepted)
    }

    /// Checks that the track is open and may send these messages, and returns its slot.
    #[inline(always)]
    fn admit(&self, track: TrackId, messages: &[Wire], writer: &dyn Writer) -> Result<Slot> {
        let slot = self.transmitter.tracks.slot(track)?;
        self.phase.check()?;
        if messages.iter().any(Wire::is_sysex) {
            let limit = self.max_sysex(writer);
            if messages.iter().any(|wire| wire.sysex_size() > limit) {
                return Err(Error::TooLarge(limit));
            }
        }
        Ok(slot)
    }

    /// Takes messages that are due now. They are written at once if nothing is ahead of them.
    #[inline(always)]
    fn accept(
        &mut self,
        slot: Slot,
        messages: impl AsRef<[Wire]> + IntoIterator<Item = Wire>,
        mut timing: Timing,
        writing: Writing,
        writer: &mut dyn Writer,
        now: Now,
    ) -> Result<Acceptance> {
        let may_write = writing == Writing::Here && self.queue.is_empty();
        // What was due earlier goes first. The queue's limit bounds this work.
        let is_behind = !self.schedule.is_empty() && self.queue_due_messages(now, usize::MAX);
        let mut written = Written::default();
        if self.queue.is_empty() {
            if may_write {
                written =
                    self.transmitter.write_direct(slot, messages.as_ref(), writer, now.instant);
                if written.taken == messages.as_ref().len() {
                    return Ok(Acceptance::Accepted);
                }
            }
            // A past time means now, so with nothing ahead of it the message is as good as sent.
            timing = Timing::Direct;
        } else if let Some(full) = self.refusal(messages.as_ref(), is_behind) {
            return Ok(full);
        }
        for wire in messages.into_iter().skip(settled(written)) {
            self.push(slot, wire, timing, now.instant);
        }
        if may_write && written.stop.is_none() {
            self.write_queue(writer, now.instant);
        } else {
            self.handle_stop(written.stop, writer);
        }
        self.phase.check()?;
        Ok(Acceptance::Accepted)
    }

    /// The answer to a sender whose messages don't fit. `is_behind` says that scheduled messages are
    /// due and don't fit either. Only real-time messages may go ahead of those.
    fn refusal(&self, messages: &[Wire], is_behind: bool) -> Option<Acceptance> {
        let fits = |wire: &Wire| self.queue.accepts(wire) && (!is_behind || wire.is_real_time());
        if messages.iter().all(fits) {
            return None;
        }
        let for_sysex = is_behind || messages.iter().any(Wire::is_sysex);
        Some(Acceptance::Full { for_sysex })
    }

    fn push(&mut self, slot: Slot, wire: Wire, timing: Timing, time: Instant) {
        if wire.is_real_time() {
            // It may be able to pass what the writer has refused.
            self.transmitter.retry_now();
        }
        self.queue.push(slot, wire, timing, time);
    }

    /// Moves up to `limit` due messages to the queue. Returns whether one found no room there.
    fn queue_due_messages(&mut self, now: Now, limit: usize) -> bool {
        let host_time = now.host_time();
        for _ in 0..limit {
            let Some((time, wire)) = self.schedule.first().filter(|(time, _)| *time <= host_time)
            else {
                break;
            };
            if !self.queue.accepts(wire) {
                return true;
            }
            let lateness = Duration::from_nanos(host_time.abs_diff(time));
            let due = now.instant.checked_sub(lateness).unwrap_or(now.instant);
            if let Some((slot, wire)) = self.schedule.pop() {
                self.push(slot, wire, Timing::Scheduled, due);
            }
        }
        false
    }

    fn write_queue(&mut self, writer: &mut dyn Writer, now: Instant) {
        let stop = self.transmitter.write_queue(&mut self.queue, writer, now);
        if self.transmitter.should_advise(&self.queue, writer, now) {
            self.notices.push(Notice::Event(Event::HeldBySysex));
        }
        self.handle_stop(stop, writer);
    }

    fn handle_stop(&mut self, stop: Option<Stop>, writer: &dyn Writer) {
        match stop {
            Some(Stop::Failed) => self.report_lost(1),
            Some(Stop::Gone) => self.disconnect(writer),
            Some(Stop::Full | Stop::Partial) | None => {}
        }
    }

    pub fn open_track(&mut self, options: TrackOptions) -> Result<TrackId> {
        if self.phase == Phase::Closed {
            return Err(Error::NotOpen);
        }
        self.transmitter.tracks.open(options)
    }

    /// Takes back what the track has scheduled, and releases what it alone holds.
    pub fn close_track(&mut self, track: TrackId, now: Instant) {
        let Ok(slot) = self.transmitter.tracks.slot(track) else { return };
        self.transmitter.tracks.close(slot);
        // A closing output releases all its tracks together.
        if self.phase != Phase::Closed {
            self.take_back(slot);
            self.release(slot, Release::Last, now);
        }
    }

    /// Takes back what is scheduled, and releases the notes. On the output itself it reaches every
    /// track, and its scope is always everything.
    pub fn cancel(&mut self, track: TrackId, scope: ReleaseScope, now: Instant) {
        if let (Phase::Open, Ok(slot)) = (self.phase, self.transmitter.tracks.slot(track)) {
            self.take_back(slot);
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
        Ok(self.take_back(slot))
    }

    /// Also takes scheduled messages that are due and wait in the queue, since a slow line can
    /// leave many seconds of them there.
    fn take_back(&mut self, slot: Slot) -> usize {
        let removed = match slot {
            OUTPUT => std::mem::take(&mut self.schedule),
            _ => self.schedule.remove_track(slot),
        };
        let count = removed.len() + self.queue.remove_scheduled(slot);
        self.discard(removed);
        count
    }

    fn release(&mut self, slot: Slot, release: Release, now: Instant) {
        if self.device_gone {
            // Nothing can be written, but a closed track's slot must still be freed.
            self.transmitter.tracks.release(slot, release);
        } else {
            self.queue.push_release(slot, release, now);
        }
    }

    /// The device has gone, so all that has not left is lost.
    pub fn disconnect(&mut self, writer: &dyn Writer) {
        self.abandon_unsent(writer);
        if self.phase == Phase::Open {
            self.phase = Phase::Disconnected;
            self.notices.push(Notice::Event(Event::Disconnected));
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

    /// Queues `first` and then the release of all tracks, and writes what it can.
    pub fn release_at_close(
        &mut self,
        first: Option<Release>,
        writer: &mut dyn Writer,
        now: Instant,
    ) {
        if let Some(release) = first {
            self.release(OUTPUT, release, now);
        }
        if self.transmitter.tracks.any_in_use() {
            self.release(OUTPUT, Release::Tracks, now);
        }
        self.write_queue(writer, now);
    }

    pub fn has_queued_release(&self) -> bool {
        self.queue.len() > self.queue.message_count()
    }

    /// Drops all queued SysEx if sending it would take longer than `limit`.
    pub fn drop_slow_sysex(&mut self, limit: Duration, writer: &mut dyn Writer, now: Instant) {
        if self.transmitter.sysex_time(&self.queue, writer, now) > limit {
            let dropped = self.queue.drop_messages(Wire::is_sysex, now);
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
            self.notices.push(Notice::Lost(count));
        }
    }

    fn discard(&mut self, schedule: Schedule) {
        if !schedule.is_empty() {
            self.notices.push(Notice::Discarded(schedule));
        }
    }
}

/// Questions about the state. None of them changes a deadline.
impl OutputEngine {
    pub const fn is_finished(&self) -> bool {
        self.finished
    }

    pub const fn has_scheduled(&self) -> bool {
        !self.schedule.is_empty()
    }

    /// It falls while the port is connected to something that carries less.
    pub fn max_sysex(&self, writer: &dyn Writer) -> usize {
        self.max_sysex.min(pacer::largest_sysex(writer.cutting()))
    }

    /// How many of a track's messages are queued, and how many are scheduled. The output's own
    /// counts are those of all tracks.
    fn pending(&self, slot: Slot) -> (usize, usize) {
        match slot {
            OUTPUT => (self.queue.len(), self.schedule.len()),
            _ => (self.queue.len_of(slot), self.schedule.len_of(slot)),
        }
    }

    pub fn status(&self, track: TrackId, writer: &mut dyn Writer, now: Instant) -> OutputStatus {
        let traffic = self.transmitter.traffic();
        if self.finished {
            return OutputStatus { traffic, ..OutputStatus::default() };
        }
        let slot = self.transmitter.tracks.slot(track);
        let (queued, scheduled) = slot.map_or((0, 0), |slot| self.pending(slot));
        OutputStatus {
            connected: self.phase == Phase::Open,
            traffic,
            queued,
            scheduled,
            backlog: self.transmitter.backlog(&self.queue, writer, now),
            sysex_progress: self.queue.sysex_progress(),
        }
    }

    /// Whether a sender that was told [`Acceptance::Full`] should try again.
    pub fn check_room(&self, for_sysex: bool) -> Result<Check> {
        self.phase.check()?;
        Ok(if self.queue.has_room(for_sysex) { Check::Done } else { Check::Wait(None) })
    }

    /// Whether all that a track has queued or scheduled has left.
    pub fn check_drained(
        &self,
        track: TrackId,
        writer: &mut dyn Writer,
        now: Instant,
    ) -> Result<Check> {
        self.phase.check()?;
        let slot = self.transmitter.tracks.slot(track)?;
        if self.pending(slot) != (0, 0) {
            return Ok(Check::Wait(None));
        }
        if slot != OUTPUT && self.transmitter.has_passed(slot, writer) {
            return Ok(Check::Done);
        }
        Ok(match self.check_flushed(writer, now)? {
            // The track's last piece can leave the system's buffer while others still fill the
            // queue, and nothing announces that.
            Check::Wait(None) => Check::Wait(Some(RETRY)),
            check => check,
        })
    }

    /// Whether the queue and the system's buffers are empty.
    pub fn check_flushed(&self, writer: &mut dyn Writer, now: Instant) -> Result<Check> {
        if self.finished {
            return Err(Error::NotOpen);
        }
        if self.device_gone {
            return Ok(Check::Done);
        }
        if !self.queue.is_empty() {
            return Ok(Check::Wait(None));
        }
        Ok(match self.transmitter.time_to_flush(writer, now) {
            Duration::ZERO => Check::Done,
            time => Check::Wait(Some(time.max(RETRY))),
        })
    }

    /// Until when SysEx that is on its way explains why the queue is slow.
    pub fn sysex_busy_until(&self, now: Instant) -> Instant {
        self.transmitter.sysex_busy_until(&self.queue, now)
    }
}

#[cfg(test)]
impl OutputEngine {
    /// Adds up the queue's SysEx afresh, so that a test doesn't rely on the queue's own count.
    pub fn queued_sysex_bytes(&self) -> usize {
        self.queue.iter().filter_map(|entry| entry.wire()).map(Wire::sysex_len).sum()
    }
}
