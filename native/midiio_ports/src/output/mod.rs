//! The send side of a port: schedule → queue → backend.
//!
//! A send to an idle port is written on the caller's thread. Whatever has to wait is written by
//! the port's pump, or by the fine timer when its time comes.

pub(crate) mod fine_timer;
mod line;
mod pacer;
mod pump;
mod queue;
mod schedule;
mod waiting;

use std::sync::Arc;
use std::time::{Duration, Instant};

use midiio_core::loss::Loss;
use midiio_core::sounding;
use midiio_core::wire::Wire;
use parking_lot::Mutex;
use tokio::sync::Notify;

pub use self::pacer::SysexRate;
use self::{line::Line, schedule::Schedule};
use crate::backend::{Cutting, Writer};
use crate::clock::{self, Time};
use crate::error::{Error, Result};
use crate::listener::Event;
use crate::port::{Phase, Traffic};
use crate::reporter::Reporter;
use crate::runtime;

/// The most messages that one call to [`Output::send`] should bring.
pub const MAX_BATCH: usize = 256;

#[derive(Clone, Copy, Debug)]
pub struct OutputOptions {
    pub max_sysex: usize,
    pub sysex_rate: SysexRate,
    pub sysex_gap: Duration,
    /// `None` waits for ever.
    pub send_timeout: Option<Duration>,
    pub linger: Option<Duration>,
    pub release_notes: bool,
}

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
    /// Nothing was taken. Wait for [`Output::room`], and send again.
    Full {
        for_sysex: bool,
    },
}

#[derive(Clone, Copy, Debug, Default)]
pub struct OutputStatus {
    pub connected: bool,
    pub traffic: Traffic,
    pub queued: usize,
    pub scheduled: usize,
    pub backlog: Duration,
    /// Bytes sent and in all.
    pub sysex_progress: Option<(usize, usize)>,
}

pub struct Output {
    options: OutputOptions,
    state: Mutex<State>,
    reporter: Arc<Reporter>,
    /// Wakes the pump.
    work: Notify,
    /// Wakes those who wait for room or for the end.
    progress: Notify,
}

struct State {
    /// What senders are told. A closed port goes on writing while it lingers.
    phase: Phase,
    /// `None` once the backend has been let go.
    line: Option<Line>,
    final_traffic: Traffic,
    schedule: Schedule,
    fine_timer_set: Option<Instant>,
}

impl Output {
    pub(crate) fn start(
        options: OutputOptions,
        writer: Box<dyn Writer>,
        reporter: Arc<Reporter>,
    ) -> Arc<Self> {
        let line = Some(Line::new(writer, &options, Instant::now()));
        let (final_traffic, schedule, work, progress) = Default::default();
        let state = Mutex::new(State {
            phase: Phase::Open,
            line,
            final_traffic,
            schedule,
            fine_timer_set: None,
        });
        let output = Arc::new(Self { options, state, reporter, work, progress });
        runtime::spawn(Arc::clone(&output).pump());
        output
    }

    /// It falls while the port is connected to something that carries less.
    pub fn max_sysex(&self) -> usize {
        self.limit(&self.state.lock())
    }

    fn limit(&self, state: &State) -> usize {
        match state.line.as_ref().map(|line| line.writer.cutting()) {
            Some(Cutting::Whole(most)) => self.options.max_sysex.min(most),
            _ => self.options.max_sysex,
        }
    }

    /// Accepts all of the messages or none.
    pub fn send<M>(&self, messages: M, writing: Writing) -> Result<Acceptance>
    where
        M: AsRef<[Wire]> + IntoIterator<Item = Wire>,
    {
        let mut state = self.state.lock();
        if let (&[Wire::Short(short)], Writing::Here) = (messages.as_ref(), writing)
            && state.write_quickly(short)
        {
            return Ok(Acceptance::Accepted);
        }
        self.enqueue(&mut state, messages, writing)
    }

    pub fn send_at(
        self: &Arc<Self>,
        time: Time,
        wire: Wire,
        writing: Writing,
    ) -> Result<Acceptance> {
        let now = Instant::now();
        clock::refresh(now);
        let mut state = self.state.lock();
        self.admit(&state, std::slice::from_ref(&wire))?;
        let first = state.schedule.first().map(|(first, _)| first);
        if time <= clock::time_of(now) && first.is_none_or(|first| first > time) {
            return self.enqueue(&mut state, [wire], writing);
        }
        state.schedule.add(time, wire)?;
        if first.is_none_or(|first| time < first) && self.plan(&mut state, now).is_some() {
            self.work.notify_one();
        }
        Ok(Acceptance::Accepted)
    }

    fn admit(&self, state: &State, messages: &[Wire]) -> Result<()> {
        state.phase.check()?;
        let limit = self.limit(state);
        let fits = messages.iter().all(|wire| wire.sysex_len() <= limit);
        if fits { Ok(()) } else { Err(Error::TooLarge(limit)) }
    }

    fn enqueue<M>(&self, state: &mut State, messages: M, writing: Writing) -> Result<Acceptance>
    where
        M: AsRef<[Wire]> + IntoIterator<Item = Wire>,
    {
        self.admit(state, messages.as_ref())?;
        let now = Instant::now();
        // What was due earlier goes first. The queue's limit bounds this.
        let behind = state.release_due(now, usize::MAX);
        let line = state.line.as_mut().ok_or(Error::NotOpen)?;
        let may_pass = |wire: &Wire| matches!(wire, Wire::Short(short) if short.is_real_time());
        if !messages
            .as_ref()
            .iter()
            .all(|wire| line.queue.accepts(wire) && (!behind || may_pass(wire)))
        {
            self.work.notify_one();
            return Ok(Acceptance::Full {
                for_sysex: behind || messages.as_ref().iter().any(|wire| wire.sysex_len() > 0),
            });
        }
        let idle = line.queue.is_empty();
        messages.into_iter().for_each(|wire| line.queue.push(wire, now));
        if !(idle && writing == Writing::Here && self.write(state, now).is_none()) {
            self.work.notify_one();
        }
        state.phase.check().map(|()| Acceptance::Accepted)
    }

    /// Drops what is scheduled, and releases the notes and pedals that are on.
    pub fn cancel(&self) {
        let mut state = self.state.lock();
        if let State { phase: Phase::Open, line: Some(line), schedule, .. } = &mut *state {
            schedule.discard();
            line.queue.push_release();
            self.work.notify_one();
        }
    }

    pub fn silence(&self) -> Result<Acceptance> {
        self.send(sounding::silence().map(Wire::Short).collect::<Vec<_>>(), Writing::Here)
    }

    pub fn status(&self) -> OutputStatus {
        let state = &mut *self.state.lock();
        let Some(line) = &mut state.line else {
            return OutputStatus { traffic: state.final_traffic, ..OutputStatus::default() };
        };
        OutputStatus {
            connected: state.phase == Phase::Open,
            traffic: line.traffic,
            queued: line.queue.len(),
            scheduled: state.schedule.len(),
            backlog: line.backlog(Instant::now()),
            sysex_progress: line.queue.sysex_progress(),
        }
    }

    pub(crate) fn disconnect(&self) {
        self.lose_device(&mut self.state.lock());
    }

    fn lose_device(&self, state: &mut State) {
        let Some(line) = state.line.as_mut().filter(|line| !line.gone) else { return };
        line.gone = true;
        let lost = std::mem::take(&mut line.queue).messages()
            + line.writer.unsent()
            + state.schedule.len();
        state.schedule.discard();
        self.reporter.lost(Loss::SendFailed, lost);
        if state.phase == Phase::Open {
            state.phase = Phase::Disconnected;
            self.reporter.event(Event::Disconnected);
        }
        self.progress.notify_waiters();
    }
}
