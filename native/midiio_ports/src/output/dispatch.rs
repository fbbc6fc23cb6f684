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

    #[inline]
    pub fn send<M>(&mut self, messages: M, writing: Writing) -> Result<Acceptance>
    where
        M: AsRef<[Wire]> + IntoIterator<Item = Wire>,
    {
        let now = Instant::now();
        if let (&[Wire::Short(short)], Writing::Here, Phase::Open, Some(line)) =
            (messages.as_ref(), writing, self.phase, &mut self.line)
            && self.schedule.first().is_none_or(|(time, _)| time > clock::time_of(now))
            && line.write_quickly(short, now)
        {
            return Ok(Acceptance::Accepted);
        }
        self.enqueue(messages, writing, now)
    }

    pub fn send_at(
        &mut self,
        time: Time,
        wire: Wire,
        writing: Writing,
        now: Instant,
    ) -> Result<Acceptance> {
        self.admit(std::slice::from_ref(&wire))?;
        let is_first = self.schedule.first().is_none_or(|(first, _)| time < first);
        if time <= clock::time_of(now) && is_first {
            return self.enqueue([wire], writing, now);
        }
        self.schedule.add(time, wire)?;
        self.needs_pump |= is_first && self.plan(now).is_some();
        Ok(Acceptance::Accepted)
    }

    fn admit(&self, messages: &[Wire]) -> Result<()> {
        self.phase.check()?;
        match messages.iter().map(Wire::sysex_len).max() {
            Some(len @ 1..) if len > self.max_sysex() => Err(Error::TooLarge(self.max_sysex())),
            _ => Ok(()),
        }
    }

    fn enqueue<M>(&mut self, messages: M, writing: Writing, now: Instant) -> Result<Acceptance>
    where
        M: AsRef<[Wire]> + IntoIterator<Item = Wire>,
    {
        self.admit(messages.as_ref())?;
        // What was due earlier goes first. The queue's limit bounds this.
        let behind = self.release_due(now, usize::MAX);
        let queue = self.line.as_mut().ok_or(Error::NotOpen)?.queue();
        let may_pass = |wire: &Wire| matches!(wire, Wire::Short(short) if short.is_real_time());
        if !messages.as_ref().iter().all(|wire| queue.accepts(wire) && (!behind || may_pass(wire)))
        {
            self.needs_pump = true;
            let for_sysex = behind || messages.as_ref().iter().any(|wire| wire.sysex_len() > 0);
            return Ok(Acceptance::Full { for_sysex });
        }
        let idle = queue.is_empty();
        messages.into_iter().for_each(|wire| queue.push(wire, now));
        self.needs_pump |= !(idle && writing == Writing::Here && self.write(now).is_none());
        self.phase.check().map(|()| Acceptance::Accepted)
    }

    pub fn cancel(&mut self) {
        if let (Phase::Open, Some(line)) = (self.phase, &mut self.line) {
            self.schedule.discard();
            line.queue().push_release();
            self.needs_pump = true;
        }
    }

    pub fn status(&mut self) -> OutputStatus {
        let Some(line) = &mut self.line else {
            return OutputStatus { traffic: self.final_traffic, ..OutputStatus::default() };
        };
        OutputStatus {
            connected: self.phase == Phase::Open,
            traffic: line.traffic(),
            queued: line.queue().len(),
            scheduled: self.schedule.len(),
            backlog: line.backlog(Instant::now()),
            sysex_progress: line.queue().sysex_progress(),
        }
    }

    /// Returns the time until the next turn is needed.
    pub fn turn(&mut self, now: Instant) -> Option<Duration> {
        self.release_due(now, MAX_BATCH);
        [self.write(now), self.plan(now)].into_iter().flatten().min()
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
            self.schedule.pop().into_iter().for_each(|wire| queue.push(wire, due));
        }
        false
    }

    pub fn room(&mut self, for_sysex: bool) -> Result<Check> {
        self.phase.check()?;
        let has_room = self.line.as_mut().ok_or(Error::NotOpen)?.queue().has_room(for_sysex);
        Ok(if has_room { Check::Done } else { Check::Wait(None) })
    }

    pub fn drained(&mut self, now: Instant) -> Result<Check> {
        self.phase.check()?;
        if self.is_scheduling() { Ok(Check::Wait(None)) } else { self.flushed(now) }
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

    pub fn refuse_more(&mut self) {
        (self.phase, self.needs_pump) = (Phase::Closed, true);
        self.schedule.discard();
    }

    /// Drops SysEx that would take longer than `grace`, or with `None` all that waits. Then queues
    /// the notes' release.
    pub fn tidy_up(&mut self, grace: Option<Duration>, release: bool) {
        let Some(line) = self.line.as_mut().filter(|_| !self.device_gone) else { return };
        let now = Instant::now();
        if grace.is_none_or(|grace| line.sysex_time(now) > grace) {
            self.reporter.lost(Loss::SendFailed, line.queue().cut(grace.is_some(), now));
        }
        if release {
            line.queue().push_release();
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
