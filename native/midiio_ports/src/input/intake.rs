//! An input's state, with no lock and no waiting.

use std::sync::Arc;
use std::time::{Duration, Instant};

use midiio_backends::{Error, Result};
use midiio_core::loss::Loss;

use super::claims::{Claim, Pattern};
use super::delivery::Delivery;
use super::options::{Active, InputChange, InputOptions};
use super::sources::Sources;
use crate::clock::{self, Time};
use crate::listener::{Event, Listener, Received, Traffic};
use crate::phase::Phase;
use crate::reporter::Reporter;

pub(super) struct Intake {
    phase: Phase,
    sources: Sources,
    delivery: Delivery,
    reporter: Arc<Reporter>,
    sysex_timeout: Option<Duration>,
    listener_is_timed: bool,
    upkeep_running: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct InputStatus {
    pub connected: bool,
    pub traffic: Traffic,
    pub queued: usize,
    pub active: Active,
}

/// What must happen to the task that calls [`Intake::turn`].
pub(super) enum Upkeep {
    None,
    Start,
    Wake,
}

impl Intake {
    pub fn new(
        options: InputOptions,
        listener: Arc<dyn Listener>,
        reporter: Arc<Reporter>,
    ) -> Self {
        let mut intake = Self {
            phase: Phase::Open,
            sources: Sources::new(options.max_sysex),
            delivery: Delivery::new(&options, listener, Arc::clone(&reporter)),
            reporter,
            sysex_timeout: None,
            listener_is_timed: false,
            upkeep_running: false,
        };
        intake.apply(options.initial);
        intake
    }

    #[inline]
    pub fn feed(&mut self, source: u64, at: Instant, bytes: &[u8]) {
        if self.phase == Phase::Open {
            let time = clock::time_of(at);
            self.sources.feed(source, at, bytes, &mut |frame| self.delivery.accept(frame, time));
        }
    }

    pub fn overrun(&mut self, count: usize) {
        self.reporter.lost(Loss::Overrun, count);
        self.interrupt();
    }

    pub fn interrupt(&mut self) {
        self.sources.interrupt(&mut |frame| self.delivery.accept(frame, Time::MIN));
    }

    pub fn report(&mut self, why: Loss) {
        self.delivery.accept(Err(why), Time::MIN);
    }

    pub fn change(&mut self, change: InputChange) -> Result<()> {
        if self.phase == Phase::Closed {
            return Err(Error::NotOpen);
        }
        self.apply(change);
        Ok(())
    }

    fn apply(&mut self, change: InputChange) {
        self.delivery.change(&change);
        self.listener_is_timed = change.timed.unwrap_or(self.listener_is_timed);
        self.sysex_timeout = change.sysex_timeout.unwrap_or(self.sysex_timeout);
    }

    pub fn is_timed(&self) -> bool {
        self.listener_is_timed || self.delivery.active() != Active::Always
    }

    pub fn pause(&mut self, paused: bool) {
        self.delivery.pause(paused);
    }

    pub fn take(&mut self) -> Result<Option<Received>> {
        let received = self.delivery.pop();
        if received.is_none() {
            // The reader has caught up, so it should know all that it missed.
            self.reporter.flush();
            self.phase.check()?;
        }
        Ok(received)
    }

    #[inline]
    pub fn is_readable(&self) -> bool {
        self.phase != Phase::Open || !self.delivery.is_empty()
    }

    pub fn claim(
        &mut self,
        pattern: Pattern,
    ) -> Result<(Claim, impl Future<Output = Result<Vec<u8>>> + use<>)> {
        self.phase.check()?;
        Ok(self.delivery.claims().add(pattern))
    }

    pub fn status(&self) -> InputStatus {
        InputStatus {
            connected: self.phase == Phase::Open,
            traffic: self.delivery.traffic(),
            queued: self.delivery.queued(),
            active: self.delivery.active(),
        }
    }

    pub fn disconnect(&mut self) {
        if self.phase == Phase::Open {
            self.interrupt();
            self.delivery.lose_device();
            self.reporter.event(Event::Disconnected);
            self.phase = Phase::Disconnected;
        }
    }

    /// Returns what was never read.
    pub fn shut(&mut self) -> impl Sized + use<> {
        self.phase = Phase::Closed;
        (self.delivery.shut(), std::mem::replace(&mut self.sources, Sources::new(0)))
    }

    #[inline]
    pub fn upkeep(&mut self) -> Upkeep {
        let urgent = self.delivery.is_urgent();
        if !self.upkeep_running && (urgent || self.sysex_deadline().is_some()) {
            self.upkeep_running = true;
            Upkeep::Start
        } else if urgent {
            Upkeep::Wake
        } else {
            Upkeep::None
        }
    }

    /// Returns the time until the next turn. After `None`, the task must end.
    pub fn turn(&mut self, now: Instant) -> Option<Duration> {
        if let Some(limit) = self.sysex_timeout {
            self.sources.expire(now, limit, &mut |frame| self.delivery.accept(frame, Time::MIN));
        }
        let next = [self.delivery.turn(now), self.sysex_deadline()].into_iter().flatten().min();
        self.upkeep_running = next.is_some();
        next.map(|next| next.saturating_duration_since(now))
    }

    fn sysex_deadline(&self) -> Option<Instant> {
        Some(self.sources.silent_since()? + self.sysex_timeout?)
    }
}
