//! An output's state, with no lock and no waiting: what is taken, and when it joins the line.

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use midiio_backends::{Error, Result, Stop, Writer};
use midiio_core::loss::Loss;
use midiio_core::wire::Wire;

use super::MAX_BATCH;
use super::line::{Line, Outcome, RETRY};
use super::options::{OutputOptions, OutputStatus};
use super::schedule::Schedule;
use super::tracks::{OUTPUT, Release, Slot, TrackId};
use super::waiting::Check;
use crate::clock::{self, Time};
use crate::listener::{Event, Traffic};
use crate::phase::Phase;
use crate::reporter::Reporter;
use crate::runtime::fine_timer::{Alarm, AlarmClock};

/// Whether the caller's thread may write to the backend.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Writing {
    Here,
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

pub(super) struct Dispatch {
    /// What senders are told. A closed port goes on writing while it lingers.
    phase: Phase,
    /// `None` once the backend has been let go.
    line: Option<Line>,
    device_gone: bool,
    final_traffic: Traffic,
    schedule: Schedule,
    alarm: AlarmClock,
    max_sysex: usize,
    reporter: Arc<Reporter>,
    needs_pump: bool,
}

impl Dispatch {
    pub fn new(
        options: &OutputOptions,
        writer: Box<dyn Writer>,
        reporter: Arc<Reporter>,
        alarm: Weak<dyn Alarm>,
    ) -> Self {
        Self {
            phase: Phase::Open,
            line: Some(Line::new(writer, options, Instant::now())),
            device_gone: false,
            final_traffic: Traffic::default(),
            schedule: Schedule::default(),
            alarm: AlarmClock::new(alarm),
            max_sysex: options.max_sysex,
            reporter,
            needs_pump: false,
        }
    }

    pub fn max_sysex(&self) -> usize {
        self.line.as_ref().map_or(usize::MAX, Line::max_sysex).min(self.max_sysex)
    }

    #[inline]
    pub const fn take_need_of_pump(&mut self) -> bool {
        std::mem::replace(&mut self.needs_pump, false)
    }

    pub fn open_track(&mut self) -> Result<TrackId> {
        self.line
            .as_mut()
            .filter(|_| self.phase != Phase::Closed)
            .ok_or(Error::NotOpen)?
            .tracks()
            .open()
    }

    pub fn close_track(&mut self, track: TrackId) {
        if let Ok(slot) = self.slot(track) {
            self.line.iter_mut().for_each(|line| line.tracks().close(slot));
            if self.phase != Phase::Closed {
                self.schedule.discard_track(slot);
                self.release(slot, Release::Last);
            }
        }
    }

    #[inline]
    fn slot(&mut self, track: TrackId) -> Result<Slot> {
        let Some(line) = &mut self.line else { return Err(Error::NotOpen) };
        line.tracks().slot(track)
    }

    #[inline(always)]
    pub fn send<M>(&mut self, track: TrackId, messages: M, writing: Writing) -> Result<Acceptance>
    where
        M: AsRef<[Wire]> + IntoIterator<Item = Wire>,
    {
        let (slot, now) = (self.slot(track)?, Instant::now());
        if let ([wire], Writing::Here, Phase::Open, Some(line)) =
            (messages.as_ref(), writing, self.phase, &mut self.line)
            && self.schedule.first_time().is_none_or(|time| time > clock::time_of(now))
            && line.write_quickly(slot, wire, now)
        {
            return Ok(Acceptance::Accepted);
        }
        self.enqueue(slot, messages, writing, now)
    }

    pub fn send_at(
        &mut self,
        track: TrackId,
        time: Time,
        wire: Wire,
        writing: Writing,
        now: Instant,
    ) -> Result<Acceptance> {
        let slot = self.slot(track)?;
        self.admit(std::slice::from_ref(&wire))?;
        let is_first = self.schedule.first_time().is_none_or(|first| time < first);
        if time <= clock::time_of(now) && is_first {
            return self.enqueue(slot, [wire], writing, now);
        }
        self.schedule.add(slot, time, wire)?;
        self.needs_pump |= is_first && self.plan(now).is_some();
        Ok(Acceptance::Accepted)
    }

    fn admit(&self, messages: &[Wire]) -> Result<()> {
        self.phase.check()?;
        match messages.iter().map(Wire::sysex_size).max() {
            Some(len @ 1..) if len > self.max_sysex() => Err(Error::TooLarge(self.max_sysex())),
            _ => Ok(()),
        }
    }

    #[inline(never)]
    fn enqueue<M>(
        &mut self,
        slot: Slot,
        messages: M,
        writing: Writing,
        now: Instant,
    ) -> Result<Acceptance>
    where
        M: AsRef<[Wire]> + IntoIterator<Item = Wire>,
    {
        self.admit(messages.as_ref())?;
        // What was due earlier goes first. The queue's limit bounds this.
        let behind = self.release_due(now, usize::MAX);
        let line = self.line.as_mut().ok_or(Error::NotOpen)?;
        // Only an empty queue is passed by, and that accepts the rest.
        let written = match messages.as_ref() {
            many @ [_, _, ..] if writing == Writing::Here && !behind => {
                line.write_many_quickly(slot, many, now)
            }
            _ => 0,
        };
        let queue = line.queue();
        if written == 0
            && !messages
                .as_ref()
                .iter()
                .all(|wire| queue.accepts(wire) && (!behind || wire.is_real_time()))
        {
            self.needs_pump = true;
            let for_sysex = behind || messages.as_ref().iter().any(|wire| wire.sysex_len() > 0);
            return Ok(Acceptance::Full { for_sysex });
        }
        let idle = queue.is_empty();
        messages.into_iter().skip(written).for_each(|wire| queue.push(slot, wire, now));
        self.needs_pump |= !(idle && writing == Writing::Here && self.write(now).is_none());
        self.phase.check().map(|()| Acceptance::Accepted)
    }

    /// On the output itself it reaches every track.
    pub fn cancel(&mut self, track: TrackId) {
        if let Ok(slot) = self.unschedule(track).and(self.slot(track)) {
            self.release(slot, if slot == OUTPUT { Release::All } else { Release::Own });
        }
    }

    /// Returns how many messages it dropped.
    pub fn unschedule(&mut self, track: TrackId) -> Result<usize> {
        self.phase.check()?;
        let slot = self.slot(track)?;
        let (_, scheduled) = self.waiting(slot);
        if slot == OUTPUT {
            self.schedule.discard()
        } else {
            self.schedule.discard_track(slot)
        }
        self.needs_pump = true;
        Ok(scheduled)
    }

    fn release(&mut self, slot: Slot, release: Release) {
        let Some(line) = &mut self.line else { return };
        if self.device_gone {
            line.tracks().release(slot, release);
        } else {
            line.queue().push_release(slot, release, Instant::now());
        }
        self.needs_pump = true;
    }

    /// What is queued and what is scheduled. The output's own counts are those of all tracks.
    fn waiting(&mut self, slot: Slot) -> (usize, usize) {
        match self.line.as_mut().map(Line::queue) {
            Some(queue) if slot == OUTPUT => (queue.len(), self.schedule.len()),
            Some(queue) => (queue.len_of(slot), self.schedule.len_of(slot)),
            None => (0, 0),
        }
    }

    pub fn status(&mut self, track: TrackId) -> OutputStatus {
        let (queued, scheduled) =
            self.slot(track).map(|slot| self.waiting(slot)).unwrap_or_default();
        let Some(line) = &mut self.line else {
            return OutputStatus { traffic: self.final_traffic, ..OutputStatus::default() };
        };
        OutputStatus {
            connected: self.phase == Phase::Open,
            traffic: line.traffic(),
            queued,
            scheduled,
            backlog: line.backlog(Instant::now()),
            sysex_progress: line.queue().sysex_progress(),
        }
    }

    /// Returns the time until the next turn is needed.
    pub fn turn(&mut self, now: Instant) -> Option<Duration> {
        self.release_due(now, MAX_BATCH);
        let mut pause = self.write(now);
        if cfg!(windows) {
            // There the runtime's timer ticks only every 15.6 ms.
            pause = pause.and_then(|pause| self.alarm.approach(now, pause));
        }
        [pause, self.plan(now)].into_iter().flatten().min()
    }

    pub fn is_scheduling(&self) -> bool {
        self.schedule.len() > 0
    }

    /// Returns the time until the queue can move again, unless it is empty.
    fn write(&mut self, now: Instant) -> Option<Duration> {
        let line = self.line.as_mut()?;
        let outcome = line.turn(now);
        if outcome != Outcome::Empty && line.needs_advice(now) {
            self.reporter.event(Event::HeldBySysex);
        }
        match outcome {
            Outcome::Empty => return None,
            Outcome::More => {}
            Outcome::Paced(pause) => return Some(pause),
            Outcome::Stopped(Stop::Full) => return Some(RETRY),
            Outcome::Stopped(Stop::Failed) => self.reporter.lost(Loss::SendFailed, 1),
            Outcome::Stopped(Stop::Gone) => self.lose_device(),
        }
        Some(Duration::ZERO)
    }

    /// Sets the alarm for the first scheduled message, or returns when to look again.
    fn plan(&mut self, now: Instant) -> Option<Duration> {
        let (time, wire) = self.schedule.first()?;
        if !self.line.as_mut()?.queue().accepts(wire) {
            // The pump is busy with the queue, and comes back here after each turn.
            return None;
        }
        let wait = time.saturating_sub(clock::time_of(now)).max(0).unsigned_abs();
        self.alarm.approach(now, Duration::from_nanos(wait))
    }

    /// Moves what is due into the queue. Returns whether some of it found no room there.
    fn release_due(&mut self, now: Instant, most: usize) -> bool {
        let Some(queue) = self.line.as_mut().map(Line::queue) else { return false };
        for _ in 0..most {
            let Some((time, wire)) = self.schedule.first() else { return false };
            let late = clock::time_of(now).saturating_sub(time);
            if late < 0 || !queue.accepts(wire) {
                return late >= 0;
            }
            let due = now.checked_sub(Duration::from_nanos(late.unsigned_abs())).unwrap_or(now);
            self.schedule.pop().into_iter().for_each(|(slot, wire)| queue.push(slot, wire, due));
        }
        false
    }

    pub fn room(&mut self, for_sysex: bool) -> Result<Check> {
        self.phase.check()?;
        let has_room = self.line.as_mut().ok_or(Error::NotOpen)?.queue().has_room(for_sysex);
        Ok(if has_room { Check::Done } else { Check::Wait(None) })
    }

    pub fn drained(&mut self, track: TrackId, now: Instant) -> Result<Check> {
        self.phase.check()?;
        let slot = self.slot(track)?;
        let (queued, scheduled) = self.waiting(slot);
        if queued + scheduled > 0 {
            return Ok(Check::Wait(None));
        }
        let line = self.line.as_ref().filter(|line| slot != OUTPUT && line.has_gone_beyond(slot));
        Ok(match (line.is_some(), self.flushed(now)?) {
            (true, _) => Check::Done,
            (false, Check::Wait(None)) => Check::Wait(Some(RETRY)),
            (false, check) => check,
        })
    }

    pub fn flushed(&mut self, now: Instant) -> Result<Check> {
        let line = self.line.as_mut().ok_or(Error::NotOpen)?;
        Ok(if self.device_gone {
            Check::Done
        } else if !line.queue().is_empty() {
            Check::Wait(None)
        } else {
            match line.time_to_flush(now) {
                Duration::ZERO => Check::Done,
                time => Check::Wait(Some(time.max(RETRY))),
            }
        })
    }

    pub fn sysex_moving_until(&self) -> Option<Instant> {
        self.line.as_ref().map(Line::sysex_moving_until)
    }

    pub fn lose_device(&mut self) {
        let Some(line) = self.line.as_mut().filter(|_| !self.device_gone) else { return };
        (self.device_gone, self.needs_pump) = (true, true);
        self.reporter.lost(Loss::SendFailed, line.give_up() + self.schedule.len());
        self.schedule.discard();
        if self.phase == Phase::Open {
            self.phase = Phase::Disconnected;
            self.reporter.event(Event::Disconnected);
        }
    }

    /// Returns what was scheduled.
    pub fn refuse_more(&mut self) -> Schedule {
        (self.phase, self.needs_pump) = (Phase::Closed, true);
        std::mem::take(&mut self.schedule)
    }

    /// Queues a closing port's last words, and writes what it can.
    pub fn release_at_end(&mut self, first: Option<Release>) {
        let has_tracks = self.line.as_mut().is_some_and(|line| line.tracks().any());
        first
            .into_iter()
            .chain(has_tracks.then_some(Release::Tracks))
            .for_each(|release| self.release(OUTPUT, release));
        self.write(Instant::now());
    }

    pub fn has_releases(&mut self) -> bool {
        self.line.as_mut().map(Line::queue).is_some_and(|queue| queue.len() > queue.messages())
    }

    /// Drops SysEx that would take longer than `grace`, or with `None` all messages that wait.
    pub fn cut(&mut self, grace: Option<Duration>) {
        let (Some(line), now) = (&mut self.line, Instant::now()) else { return };
        if grace.is_none_or(|grace| line.sysex_time(now) > grace) {
            self.reporter.lost(Loss::SendFailed, line.queue().cut(grace.is_some(), now));
        }
        self.needs_pump = true;
    }

    pub fn let_go(&mut self) -> Option<Box<dyn Writer>> {
        let mut line = self.line.take()?;
        (self.final_traffic, self.needs_pump) = (line.traffic(), true);
        if !self.device_gone {
            self.reporter.lost(Loss::SendFailed, line.give_up());
        }
        Some(line.into_writer())
    }

    pub const fn has_let_go(&self) -> bool {
        self.line.is_none()
    }
}
