//! One thread that wakes outputs to the microsecond, because tokio's timer ticks in milliseconds.
//!
//! Each output has an [`Alarm`], which it sets when a scheduled message is nearly due. The thread
//! sleeps until the first alarm's time, and then itself makes that output write what is due.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::alarm_queue::AlarmQueue;

/// Waking takes tens of microseconds, so the thread wakes this early and spins.
const SPIN: Duration = Duration::from_micros(100);
/// The thread spins only if the alarm was at least this far off, so spinning takes at most a tenth
/// of a core, however close together the alarms are.
const LONG_SLEEP: Duration = Duration::from_millis(1);
/// On Windows only `sleep` is precise, and it can't be interrupted, so the thread sleeps in steps
/// and looks for an earlier alarm after each.
const WINDOWS_SLEEP_STEP: Duration = Duration::from_micros(500);

static ALARMS: Mutex<AlarmQueue<Weak<dyn AlarmTarget>>> = Mutex::new(AlarmQueue::new());
/// Notifies the thread that the first alarm has changed.
static FIRST_CHANGED: Condvar = Condvar::new();

/// What an [`Alarm`] wakes.
pub(crate) trait AlarmTarget: Send + Sync {
    /// Runs on the timer's thread, so it must be brief.
    fn ring(self: Arc<Self>);
}

/// One output's alarm. It is set for at most one time, and is unset when it rings.
pub(crate) struct Alarm {
    id: u64,
    target: Weak<dyn AlarmTarget>,
}

impl Alarm {
    pub fn new(target: Weak<dyn AlarmTarget>) -> Self {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        Self { id: NEXT_ID.fetch_add(1, Relaxed), target }
    }

    /// Makes it ring at this time, unless it is already set to ring sooner.
    pub fn ring_by(&self, time: Instant) {
        if ALARMS.lock().set(self.id, time, self.target.clone()) {
            FIRST_CHANGED.notify_one();
        }
    }
}

/// Starts the timer's thread. [`super::start`] calls this once.
pub(crate) fn start() -> std::io::Result<()> {
    std::thread::Builder::new().name("midiio timer".into()).spawn(run).map(drop)
}

fn run() {
    #[cfg(any(target_os = "linux", target_os = "macos"))]
    super::priority::raise();
    let mut alarms = ALARMS.lock();
    loop {
        let now = Instant::now();
        if let Some(target) = alarms.pop_due(now) {
            MutexGuard::unlocked(&mut alarms, || {
                if let Some(target) = target.upgrade() {
                    target.ring();
                }
            });
            continue;
        }
        match alarms.first_time() {
            None => FIRST_CHANGED.wait(&mut alarms),
            Some(time) if cfg!(windows) => {
                let step = (time - now).min(WINDOWS_SLEEP_STEP);
                MutexGuard::unlocked(&mut alarms, || std::thread::sleep(step));
            }
            Some(time) => {
                let early = if time - now < LONG_SLEEP { Duration::ZERO } else { SPIN };
                if FIRST_CHANGED.wait_until(&mut alarms, time - early).timed_out() {
                    MutexGuard::unlocked(&mut alarms, || spin_until(time));
                }
            }
        }
    }
}

fn spin_until(at: Instant) {
    while Instant::now() < at {
        std::hint::spin_loop();
    }
}
