//! The receive side of a port: backend → framer → filter → listener, or the inbox while passive.

mod claims;
mod delivery;
mod inbox;
mod options;
mod packing;
mod sources;
mod upkeep;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

#[cfg(not(target_os = "macos"))]
use midiio_core::loss::Loss;
use midiio_core::ump::{Framing, Packer};
use parking_lot::Mutex;
use tokio::sync::Notify;

pub use self::claims::Claim;
pub use self::options::{Active, InputChange, InputOptions};
use self::{delivery::Delivery, inbox::Inbox, sources::Sources};
use crate::clock::{self, Time};
use crate::error::{Error, Result};
use crate::listener::{Event, Listener, Received};
use crate::port::{Phase, Traffic};
use crate::reporter::Reporter;
use crate::runtime;

pub struct Input {
    state: Mutex<State>,
    group: u8,
    framing: Framing,
    /// Whether anyone may see the time of a message that arrives now.
    timed: AtomicBool,
    /// Wakes callers of `readable`.
    arrival: Notify,
    /// Wakes the task in `upkeep`.
    upkeep: Notify,
}

struct State {
    phase: Phase,
    sources: Sources,
    delivery: Delivery,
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

impl Input {
    pub(crate) fn new(
        options: InputOptions,
        listener: Arc<dyn Listener>,
        reporter: Arc<Reporter>,
    ) -> Arc<Self> {
        let (claims, filter, inbox, traffic) = Default::default();
        let (listener, active) = (Some(listener), Active::Never);
        let delivery = Delivery {
            listener,
            reporter,
            claims,
            filter,
            inbox,
            active,
            paused: false,
            device_gone: false,
            traffic,
            latest: Time::MIN,
        };
        let state = Mutex::new(State {
            phase: Phase::Open,
            sources: Sources::new(options.max_sysex),
            delivery,
            sysex_timeout: None,
            listener_is_timed: false,
            upkeep_running: false,
        });
        let (timed, arrival, upkeep) = Default::default();
        let input = Arc::new(Self {
            state,
            group: options.group,
            framing: options.framing,
            timed,
            arrival,
            upkeep,
        });
        input.apply(&mut input.state.lock(), options.initial);
        input
    }

    /// The receive seam. `bytes` is what the driver handed over in one piece, from sender `source`.
    pub(crate) fn feed(self: &Arc<Self>, source: u64, at: Instant, bytes: &[u8]) {
        if self.timed.load(Relaxed) {
            clock::refresh_and_wait(at);
        }
        let time = clock::time_of(at);
        let mut state = self.state.lock();
        let State { phase: Phase::Open, sources, delivery, .. } = &mut *state else { return };
        let in_sysex = sources.feed(source, at, bytes, &mut |frame| delivery.accept(frame, time));
        self.settle(&mut state, in_sysex);
    }

    /// The system lost `count` of this port's events.
    #[cfg(target_os = "linux")]
    pub(crate) fn overrun(&self, count: usize) {
        self.state.lock().delivery.reporter.lost(Loss::Overrun, count);
        self.interrupt();
    }

    /// What comes next does not continue what came before.
    #[cfg(not(target_os = "macos"))]
    pub(crate) fn interrupt(&self) {
        self.state.lock().interrupt();
    }

    /// The backend itself had to drop a message.
    #[cfg(not(target_os = "macos"))]
    pub(crate) fn report(&self, why: Loss) {
        self.state.lock().delivery.accept(Err(why), Time::MIN);
    }

    pub fn change(self: &Arc<Self>, change: InputChange) -> Result<()> {
        let mut state = self.state.lock();
        if state.phase == Phase::Closed {
            return Err(Error::NotOpen);
        }
        self.apply(&mut state, change);
        Ok(())
    }

    fn apply(self: &Arc<Self>, state: &mut State, change: InputChange) {
        let delivery = &mut state.delivery;
        change.ignore.inspect(|kinds| delivery.filter.ignore(kinds));
        change.channels.inspect(|channels| delivery.filter.keep_channels(channels));
        change.active.inspect(|&active| delivery.set_active(active));
        if let Some(ump) = change.ump {
            delivery
                .set_packer(ump.map(|protocol| Packer::new(self.group, protocol, self.framing)));
        }
        delivery.inbox.max_messages = change.max_queue.unwrap_or(delivery.inbox.max_messages);
        delivery.deliver();
        delivery.trim();
        state.listener_is_timed = change.timed.unwrap_or(state.listener_is_timed);
        self.timed
            .store(state.listener_is_timed || state.delivery.active != Active::Always, Relaxed);
        state.sysex_timeout = change.sysex_timeout.unwrap_or(state.sysex_timeout);
        self.settle(state, state.sources.silent_since().is_some());
        if change.sysex_timeout.is_some() {
            self.upkeep.notify_one();
        }
    }

    /// While paused, messages wait in the inbox whatever `active` is.
    pub fn pause(self: &Arc<Self>, paused: bool) {
        let mut state = self.state.lock();
        state.delivery.paused = paused;
        state.delivery.deliver();
        self.settle(&mut state, false);
    }

    /// The oldest message that waits.
    pub fn take(self: &Arc<Self>) -> Result<Option<Received>> {
        let mut state = self.state.lock();
        let received = state.delivery.pop();
        if received.is_none() {
            // The reader has caught up, so it should know all that it missed.
            state.delivery.reporter.flush();
            state.phase.check()?;
        }
        self.settle(&mut state, false);
        Ok(received)
    }

    /// Ends when `take` may have something to say.
    pub async fn readable(&self, limit: Option<Duration>) -> Result<()> {
        let arrival = self.arrival.notified();
        let ready = |state: &State| state.phase != Phase::Open || !state.delivery.inbox.is_empty();
        if ready(&self.state.lock()) { Ok(()) } else { runtime::within(limit, arrival).await }
    }

    /// From this call on, the first SysEx that begins with `pattern` goes to the future instead
    /// of the listener. `None` in the pattern stands for any byte.
    pub fn claim(
        &self,
        pattern: Vec<Option<u8>>,
    ) -> Result<(Claim, impl Future<Output = Result<Vec<u8>>> + use<>)> {
        let mut state = self.state.lock();
        state.phase.check()?;
        Ok(state.delivery.claims.add(pattern))
    }

    pub fn status(&self) -> InputStatus {
        let State { phase, delivery, .. } = &*self.state.lock();
        let connected = *phase == Phase::Open;
        InputStatus {
            connected,
            traffic: delivery.traffic,
            queued: delivery.inbox.len(),
            active: delivery.active,
        }
    }

    pub(crate) fn disconnect(&self) {
        let mut state = self.state.lock();
        if state.phase == Phase::Open {
            state.interrupt();
            state.delivery.lose_device();
            state.delivery.reporter.event(Event::Disconnected);
            self.end(&mut state, Phase::Disconnected);
        }
    }

    pub(crate) fn shut(&self) {
        let mut state = self.state.lock();
        state.delivery.listener = None;
        self.end(&mut state, Phase::Closed);
        // Freed after the lock is released, since they may be large.
        let unread: (Inbox, Sources) = (
            std::mem::take(&mut state.delivery.inbox),
            std::mem::replace(&mut state.sources, Sources::new(0)),
        );
        drop(state);
        drop(unread);
    }

    fn end(&self, state: &mut State, phase: Phase) {
        state.phase = phase;
        if let Err(error) = phase.check() {
            state.delivery.claims.refuse_all(&error);
        }
        self.arrival.notify_waiters();
        self.upkeep.notify_one();
    }
}

impl State {
    fn interrupt(&mut self) {
        self.sources.interrupt(&mut |frame| self.delivery.accept(frame, Time::MIN));
    }
}
