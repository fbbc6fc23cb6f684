//! An input's state, with no lock and no waiting.

use std::sync::Arc;
use std::time::{Duration, Instant};

use midiio_backends::{Error, Result};
use midiio_core::loss::Loss;
use midiio_core::wire::Wire;

use super::claims::{Claim, Pattern, may_match};
use super::delivery::Delivery;
use super::options::{Active, InputChange, InputOptions};
use super::sources::{Arrival, OpenSysex, Sources};
use crate::clock::{self, Time};
use crate::listener::{Event, Listener, Received, Traffic};
use crate::phase::Phase;
use crate::reporter::Reporter;

pub(super) struct Intake {
    phase: Phase,
    sources: Sources,
    delivery: Delivery,
    reporter: Arc<Reporter>,
    settings: InputChange,
    upkeep_running: bool,
    warned: bool,
    /// How far a SysEx had come when the port closed.
    cut_off: Option<usize>,
}

#[derive(Clone, Debug)]
pub struct InputStatus {
    /// The last that was given of each.
    pub settings: InputChange,
    pub connected: bool,
    pub traffic: Traffic,
    pub queued: usize,
    pub active: Active,
    /// The bytes so far of the longest SysEx that is coming in.
    pub sysex_progress: Option<usize>,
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
            sources: Sources::new(options.max_sysex, options.framing),
            delivery: Delivery::new(&options, listener, Arc::clone(&reporter)),
            reporter,
            settings: InputChange::default(),
            upkeep_running: false,
            warned: false,
            cut_off: None,
        };
        intake.apply(options.initial);
        intake
    }

    #[inline]
    pub fn feed(&mut self, source: u64, at: Instant, arrival: Arrival) {
        if self.phase != Phase::Open {
            return;
        }
        let Self { sources, delivery, .. } = self;
        let time = clock::time_of(at);
        match arrival {
            Arrival::Packet(packet) if delivery.passes_packets() => {
                if delivery.claims().any() || sources.open().next().is_some() {
                    sources.feed(source, at, arrival, &mut |frame| delivery.offer_copy(frame));
                }
                delivery.accept(Ok(Wire::Packet(packet)), time);
            }
            _ => sources.feed(source, at, arrival, &mut |frame| delivery.accept(frame, time)),
        }
    }

    pub fn overrun(&mut self, count: usize) {
        self.reporter.lost(Loss::Overrun, count);
        self.delivery.claims().spoil();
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
        self.settings.add(change);
    }

    pub fn is_timed(&self) -> bool {
        self.settings.timed == Some(true) || self.delivery.active() != Active::Always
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

    pub fn warn_if_active(&mut self) {
        if self.delivery.active() == Active::Always && !std::mem::replace(&mut self.warned, true) {
            self.reporter.event(Event::ReadWhileActive);
        }
    }

    pub fn claim(
        &mut self,
        patterns: Vec<Pattern>,
        count: usize,
    ) -> Result<(Claim, impl Future<Output = Result<()>> + use<>)> {
        self.phase.check()?;
        Ok(self.delivery.claims().add(patterns, count))
    }

    pub fn sysex_silence(&self, patterns: &[Pattern], age: Duration) -> Option<Duration> {
        let counts = |open: &OpenSysex| {
            open.began.elapsed() >= age
                || patterns
                    .iter()
                    .any(|pattern| may_match(open.data, pattern.get(1..).unwrap_or_default()))
        };
        self.sources.open().filter(counts).map(|open| open.heard.elapsed()).min()
    }

    pub fn status(&self) -> InputStatus {
        InputStatus {
            settings: self.settings.clone(),
            connected: self.phase == Phase::Open,
            traffic: self.delivery.traffic(),
            queued: self.delivery.queued(),
            active: self.delivery.active(),
            sysex_progress: self.sysex_progress().or(self.cut_off),
        }
    }

    fn sysex_progress(&self) -> Option<usize> {
        self.sources.open().map(|open| open.data.len() + 1).max()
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
        (self.phase, self.cut_off) = (Phase::Closed, self.sysex_progress());
        (self.delivery.shut(), std::mem::take(&mut self.sources))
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
        if let Some(Some(limit)) = self.settings.sysex_timeout {
            self.sources.expire(now, limit, &mut |frame| self.delivery.accept(frame, Time::MIN));
        }
        let next = [self.delivery.turn(now), self.sysex_deadline()].into_iter().flatten().min();
        self.upkeep_running = next.is_some();
        next.map(|next| next.saturating_duration_since(now))
    }

    fn sysex_deadline(&self) -> Option<Instant> {
        Some(self.sources.open().map(|open| open.heard).min()? + self.settings.sysex_timeout??)
    }
}
