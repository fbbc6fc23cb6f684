//! Checks the driver's hand-overs between threads with `loom`, which tries every interleaving.
//!
//! Each test lets a few threads take one step at the same time. Afterwards only the wake-ups that
//! they have left are run, so a wake-up that was lost shows as a message that never leaves.

use std::time::{Duration, Instant};

use loom::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::SeqCst};
use loom::sync::{Arc, Mutex, MutexGuard};
use loom::thread::{self, JoinHandle};
use midiio_core::raw_message::RawMessage;

use super::driver::{self, DriverEnvironment, LockedOutput};
use super::engine::{EngineNotice, OutputEngine};
use super::simulation::OPTIONS;
use super::simulation::device::SimulatedDevice;
use super::waiting::WaitStatus;
use super::{Acceptance, ReleaseScope, TrackId, WriteMode};
use crate::clock::{Now, Time};
use crate::runtime::alarm_queue::AlarmQueue;

const NOTE_ON: [u8; 3] = [0x90, 60, 100];
const OTHER_NOTE_ON: [u8; 3] = [0x90, 62, 100];
const NOTE_OFF: [u8; 3] = [0x80, 60, 0];
/// Nanoseconds after the start. A sender that read the clock at the start is then within the
/// timer's tolerance of this time, which is the hardest case.
const DUE: Time = 3_000;

struct LoomOutput {
    locked: Mutex<LockedOutput>,
    device: SimulatedDevice,
    start: Instant,
    nanoseconds: AtomicU64,
    alarms: Mutex<AlarmQueue<()>>,
    /// Like tokio's `Notify`, this keeps a wake-up until the pump next sleeps.
    pump_permit: AtomicBool,
    pump_sleeps_until: Mutex<Option<Instant>>,
    waiter_wakeups: AtomicUsize,
    lost: AtomicUsize,
}

impl DriverEnvironment for LoomOutput {
    type Guard<'a> = MutexGuard<'a, LockedOutput>;

    fn lock(&self) -> Self::Guard<'_> {
        self.locked.lock().unwrap()
    }

    fn now(&self) -> Now {
        let nanoseconds = self.nanoseconds.load(SeqCst);
        Now::simulated(self.start + Duration::from_nanos(nanoseconds), nanoseconds as Time)
    }

    fn set_alarm(&self, time: Instant) {
        self.alarms.lock().unwrap().set(0, time, ());
    }

    fn wake_pump(&self) {
        self.pump_permit.store(true, SeqCst);
    }

    fn wake_waiters(&self) {
        self.waiter_wakeups.fetch_add(1, SeqCst);
    }

    fn report(&self, notice: EngineNotice) {
        if let EngineNotice::Lost(count) = notice {
            self.lost.fetch_add(count, SeqCst);
        }
    }
}

impl LoomOutput {
    fn new() -> Arc<Self> {
        let (device, start) = (SimulatedDevice::new(), Instant::now());
        let engine = OutputEngine::new(&OPTIONS, &device, start);
        Arc::new(Self {
            locked: Mutex::new(LockedOutput::new(engine, Box::new(device.clone()))),
            device,
            start,
            nanoseconds: AtomicU64::new(0),
            alarms: Mutex::new(AlarmQueue::new()),
            pump_permit: AtomicBool::new(false),
            pump_sleeps_until: Mutex::new(None),
            waiter_wakeups: AtomicUsize::new(0),
            lost: AtomicUsize::new(0),
        })
    }

    /// Returns whether the message was accepted.
    fn send(&self, bytes: [u8; 3], mode: WriteMode) -> bool {
        let messages = [RawMessage::parse(&bytes).unwrap()];
        let result = driver::handle(self, |engine, writer, now| {
            engine.send(TrackId::OUTPUT, messages, mode, writer, now)
        });
        result == Ok(Acceptance::Accepted)
    }

    fn send_at(&self, time: Time, bytes: [u8; 3]) {
        let timed = (time, RawMessage::parse(&bytes).unwrap());
        let result = driver::handle(self, |engine, writer, now| {
            engine.send_at(TrackId::OUTPUT, timed, WriteMode::Immediate, writer, now)
        });
        assert_eq!(result, Ok(Acceptance::Accepted));
    }

    fn advance_to(&self, time: Instant) {
        self.nanoseconds.fetch_max((time - self.start).as_nanos() as u64, SeqCst);
    }

    /// The timer's thread waits for its alarm, and rings it. Returns whether one was set.
    fn timer_step(&self) -> bool {
        let Some(time) = self.alarms.lock().unwrap().first_time() else { return false };
        self.advance_to(time);
        let alarm = self.alarms.lock().unwrap().pop_due(time);
        assert!(alarm.is_some());
        driver::ring(self);
        true
    }

    /// The pump is woken or sleeps to its time, and polls. Returns whether it had a reason to.
    fn pump_step(&self) -> bool {
        if !self.pump_permit.swap(false, SeqCst) {
            let Some(time) = self.pump_sleeps_until.lock().unwrap().take() else { return false };
            self.advance_to(time);
        }
        let until = driver::pump(self).map(|sleep| self.now().instant + sleep);
        *self.pump_sleeps_until.lock().unwrap() = until;
        true
    }

    /// Runs the wake-ups that are set, and returns all that the device has got.
    fn run_to_rest(&self) -> Vec<Vec<u8>> {
        let steps = (0..100).take_while(|_| self.timer_step() || self.pump_step()).count();
        assert!(steps < 100, "the output never comes to rest");
        self.device.take_log().into_iter().map(|piece| piece.bytes).collect()
    }
}

fn spawn<T: 'static>(output: &Arc<LoomOutput>, work: fn(&LoomOutput) -> T) -> JoinHandle<T> {
    let output = Arc::clone(output);
    thread::spawn(move || work(&output))
}

#[test]
fn a_message_that_is_scheduled_just_as_another_falls_due_leaves_too() {
    for time in [DUE - 1, DUE, DUE + 1] {
        loom::model(move || {
            let output = LoomOutput::new();
            output.send_at(DUE, NOTE_ON);
            let timer = spawn(&output, LoomOutput::timer_step);
            output.send_at(time, OTHER_NOTE_ON);
            timer.join().unwrap();
            let mut written = output.run_to_rest();
            if time < DUE {
                written.sort();
            }
            assert_eq!(written, [NOTE_ON, OTHER_NOTE_ON]);
        });
    }
}

#[test]
fn a_message_that_is_queued_while_the_pump_runs_is_not_forgotten() {
    loom::model(|| {
        let output = LoomOutput::new();
        assert!(output.send(NOTE_ON, WriteMode::Deferred));
        let pump = spawn(&output, LoomOutput::pump_step);
        assert!(output.send(OTHER_NOTE_ON, WriteMode::Deferred));
        pump.join().unwrap();
        assert_eq!(output.run_to_rest(), [NOTE_ON, OTHER_NOTE_ON]);
    });
}

#[test]
fn the_timer_hands_a_refused_message_to_a_pump_that_is_going_to_sleep() {
    loom::model(|| {
        let output = LoomOutput::new();
        output.device.0.lock().free_space = 0;
        output.send_at(DUE, NOTE_ON);
        output.wake_pump();
        let pump = spawn(&output, LoomOutput::pump_step);
        output.timer_step();
        pump.join().unwrap();
        output.device.0.lock().recover();
        assert_eq!(output.run_to_rest(), [NOTE_ON]);
    });
}

#[test]
fn a_note_that_falls_due_during_a_cancel_is_taken_back_or_ended() {
    loom::model(|| {
        let output = LoomOutput::new();
        output.send_at(DUE, NOTE_ON);
        let timer = spawn(&output, LoomOutput::timer_step);
        driver::handle(&*output, |engine, _, now| {
            engine.cancel(TrackId::OUTPUT, ReleaseScope::Everything, now.instant);
        });
        timer.join().unwrap();
        let written = output.run_to_rest();
        assert!(written.is_empty() || written == [NOTE_ON, NOTE_OFF], "{written:?}");
    });
}

#[test]
fn a_drain_that_begins_as_the_last_message_leaves_is_woken() {
    loom::model(|| {
        let output = LoomOutput::new();
        output.send_at(DUE, NOTE_ON);
        let timer = spawn(&output, LoomOutput::timer_step);
        let wakeups_before = output.waiter_wakeups.load(SeqCst);
        let check = driver::check(&*output, |engine, writer, now| {
            engine.check_drained(TrackId::OUTPUT, writer, now)
        });
        timer.join().unwrap();
        assert_eq!(output.run_to_rest(), [NOTE_ON]);
        assert!(
            check == Ok(WaitStatus::Done) || output.waiter_wakeups.load(SeqCst) > wakeups_before
        );
    });
}

#[test]
fn a_send_during_the_close_is_refused_written_or_counted() {
    loom::model(|| {
        let output = LoomOutput::new();
        let sender = spawn(&output, |output| output.send(NOTE_ON, WriteMode::Deferred));
        let pump = spawn(&output, LoomOutput::pump_step);
        driver::finish(&*output, &mut output.lock());
        let is_accepted = sender.join().unwrap();
        pump.join().unwrap();
        let written = output.run_to_rest().len();
        assert_eq!(written + output.lost.load(SeqCst), usize::from(is_accepted));
    });
}
