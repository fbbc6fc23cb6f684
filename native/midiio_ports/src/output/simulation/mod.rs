//! Runs the real engine and the real driver on virtual time, against a simulated device.
//!
//! [`Simulation`] stands in for the clock, the pump and the fine timer. `examples` uses it for
//! single cases, and `properties` for random scenarios that a model checks.

pub mod device;
mod examples;
mod ledger;
mod properties;
mod synth;

use std::cell::{Cell, RefCell, RefMut};
use std::time::{Duration, Instant};

use midiio_backends::{Result, Writer};
use midiio_core::raw_message::RawMessage;

use self::device::SimulatedDevice;
use super::driver::{self, DriverEnvironment, LockedOutput};
use super::engine::{EngineNotice, OutputEngine};
use super::{Acceptance, OutputOptions, OutputStatus, SysexRate, TrackId, WriteMode};
use crate::clock::{Now, Time};
use crate::listener::PortEvent;
use crate::phase::CloseMode;
use crate::runtime::alarm_queue::AlarmQueue;

/// What the host's clock shows at the start. A 64-bit VM's clock starts near here.
const HOST_START: Time = -576_460_751_000_000_000;
/// A driver that polls this often without time passing is in an endless loop.
const MAX_POLLS_AT_ONCE: usize = 10_000;

/// The limits that the manual states. They are repeated here so that a change to the engine's own
/// constants fails a test.
mod limits {
    pub const QUEUED_MESSAGES: usize = 8192;
    pub const REAL_TIME_RESERVE: usize = 1024;
    pub const QUEUED_SYSEX_BYTES: usize = 1 << 20;
    pub const SCHEDULED_MESSAGES: usize = 1 << 20;
    pub const SCHEDULED_SYSEX_BYTES: usize = 64 << 20;
    pub const TRACKS: usize = 4096;
}

pub const OPTIONS: OutputOptions = OutputOptions {
    max_sysex: 16 << 20,
    packing: None,
    sysex_rate: SysexRate::Auto,
    sysex_gap: Duration::ZERO,
    send_timeout: None,
    linger: None,
    release_notes: true,
    at_exit: CloseMode::Orderly,
};

pub struct Simulation {
    pub device: SimulatedDevice,
    locked: RefCell<LockedOutput>,
    start: Instant,
    instant: Cell<Instant>,
    alarms: RefCell<AlarmQueue<()>>,
    /// When the pump's sleep ends. Waking the pump sets this to the present.
    pump_due: Cell<Option<Instant>>,
    pub reported_lost: Cell<usize>,
    /// How many scheduled messages were handed over to be freed on another thread.
    pub discarded: Cell<usize>,
    pub events: RefCell<Vec<PortEvent>>,
    pub waiter_wakeups: Cell<usize>,
}

impl Simulation {
    pub fn new(options: &OutputOptions, device: SimulatedDevice) -> Self {
        let start = Instant::now();
        let engine = OutputEngine::new(options, &device, start);
        Self {
            locked: RefCell::new(LockedOutput::new(engine, Box::new(device.clone()))),
            device,
            start,
            instant: Cell::new(start),
            alarms: RefCell::new(AlarmQueue::new()),
            pump_due: Cell::new(None),
            reported_lost: Cell::new(0),
            discarded: Cell::new(0),
            events: RefCell::default(),
            waiter_wakeups: Cell::new(0),
        }
    }

    pub fn instant(&self) -> Instant {
        self.instant.get()
    }

    /// The host's time of an instant.
    pub fn time_of(&self, instant: Instant) -> Time {
        HOST_START + (instant - self.start).as_nanos() as i64
    }

    pub fn time(&self) -> Time {
        self.time_of(self.instant())
    }

    /// When the pump or the fine timer will next poll.
    pub fn next_wakeup(&self) -> Option<Instant> {
        [self.pump_due.get(), self.alarms.borrow().first_time()].into_iter().flatten().min()
    }

    /// Lets time pass while the pump and the timer get no turn, as on a busy machine.
    pub fn skip(&self, time: Duration) {
        self.instant.set(self.instant() + time);
    }

    /// Lets time pass, with every wake-up exactly on time.
    pub fn run_for(&self, time: Duration) {
        let end = self.instant() + time;
        let mut polls_at_once = 0;
        while let Some(wakeup) = self.next_wakeup().filter(|&wakeup| wakeup <= end) {
            polls_at_once = if wakeup > self.instant() { 0 } else { polls_at_once + 1 };
            assert!(polls_at_once < MAX_POLLS_AT_ONCE, "the driver polls without end");
            self.instant.set(self.instant().max(wakeup));
            self.run_one_wakeup();
        }
        self.instant.set(end);
    }

    fn run_one_wakeup(&self) {
        let alarm = self.alarms.borrow_mut().pop_due(self.instant());
        match alarm {
            Some(()) => driver::ring(self),
            None => self.pump_due.set(driver::pump(self).map(|sleep| self.instant() + sleep)),
        }
    }

    pub fn handle<T>(&self, event: impl FnOnce(&mut OutputEngine, &mut dyn Writer, Now) -> T) -> T {
        driver::handle(self, event)
    }

    pub fn send(
        &self,
        track: TrackId,
        messages: Vec<RawMessage>,
        mode: WriteMode,
    ) -> Result<Acceptance> {
        self.handle(|engine, writer, now| engine.send(track, messages, mode, writer, now))
    }

    pub fn send_at(&self, track: TrackId, time: Time, message: RawMessage) -> Result<Acceptance> {
        self.handle(|engine, writer, now| {
            engine.send_at(track, (time, message), WriteMode::Immediate, writer, now)
        })
    }

    pub fn status(&self, track: TrackId) -> OutputStatus {
        let locked = &mut *self.lock();
        locked.engine.status(track, &mut *locked.writer, self.instant())
    }
}

impl DriverEnvironment for Simulation {
    type Guard<'a> = RefMut<'a, LockedOutput>;

    fn lock(&self) -> Self::Guard<'_> {
        self.locked.borrow_mut()
    }

    fn now(&self) -> Now {
        Now::simulated(self.instant(), self.time())
    }

    fn set_alarm(&self, time: Instant) {
        self.alarms.borrow_mut().set(0, time, ());
    }

    fn wake_pump(&self) {
        self.pump_due.set(Some(self.instant()));
    }

    fn wake_waiters(&self) {
        self.waiter_wakeups.update(|count| count + 1);
    }

    fn report(&self, notice: EngineNotice) {
        match notice {
            EngineNotice::Lost(count) => {
                assert!(count > 0, "a loss of nothing was reported");
                self.reported_lost.update(|lost| lost + count);
            }
            EngineNotice::Event(event) => self.events.borrow_mut().push(event),
            EngineNotice::Discarded(schedule) => {
                self.discarded.update(|count| count + schedule.len())
            }
        }
    }
}
