//! One thread that wakes outputs to the microsecond, where tokio's timer ticks in milliseconds.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

/// Waking takes tens of microseconds, so the thread wakes this early and spins.
const SPIN: Duration = Duration::from_micros(100);
/// Only a sleep this long earns a spin, so a dense schedule costs at most a tenth of a core.
const LONG_SLEEP: Duration = Duration::from_millis(1);
/// Closer than this to its time, a message belongs to this timer. The margin covers tokio's tick
/// and a worker that waits for a core.
const LAST_STRETCH: Duration = Duration::from_millis(100);
/// The clocks' offset jitters. An alarm that is set is kept unless it is this much too late.
const TOLERANCE: Duration = Duration::from_micros(5);
const LONGEST_SLEEP: Duration = Duration::from_secs(3600);

pub(crate) trait Alarm: Send + Sync {
    fn ring(self: Arc<Self>);
}

/// Each alarm stands for a scheduled message that is due within a tenth of a second.
struct Alarms {
    waiting: BTreeMap<(Instant, u64), Weak<dyn Alarm>>,
    added: u64,
}

static ALARMS: Mutex<Alarms> = Mutex::new(Alarms { waiting: BTreeMap::new(), added: 0 });
static EARLIER: Condvar = Condvar::new();

pub(crate) fn start() -> std::io::Result<()> {
    std::thread::Builder::new().name("midiio timer".into()).spawn(run).map(drop)
}

/// One output's use of the timer.
pub(crate) struct AlarmClock {
    alarm: Weak<dyn Alarm>,
    set_for: Option<Instant>,
}

impl AlarmClock {
    pub const fn new(alarm: Weak<dyn Alarm>) -> Self {
        Self { alarm, set_for: None }
    }

    /// Sets the alarm to ring after `wait`, or returns when to ask again.
    pub fn approach(&mut self, now: Instant, wait: Duration) -> Option<Duration> {
        if wait.is_zero() || wait > LAST_STRETCH {
            // Halving the way lets the offset be measured again before any drift can matter.
            return Some((wait / 2).min(LONGEST_SLEEP));
        }
        let due = now + wait;
        if self.set_for.is_none_or(|set| set <= now || due + TOLERANCE < set) {
            self.set_for = Some(due);
            set(due, self.alarm.clone());
        }
        None
    }
}

fn set(at: Instant, output: Weak<dyn Alarm>) {
    let mut alarms = ALARMS.lock();
    alarms.added += 1;
    let key = (at, alarms.added);
    alarms.waiting.insert(key, output);
    if alarms.waiting.first_key_value().is_some_and(|(first, _)| *first == key) {
        EARLIER.notify_one();
    }
}

fn run() {
    #[cfg(any(target_os = "linux", target_os = "macos"))]
    super::priority::raise();
    let mut alarms = ALARMS.lock();
    loop {
        let now = Instant::now();
        match alarms.waiting.first_entry() {
            None => EARLIER.wait(&mut alarms),
            Some(first) if first.key().0 <= now => {
                let output = first.remove();
                MutexGuard::unlocked(&mut alarms, || {
                    output.upgrade().into_iter().for_each(Alarm::ring)
                });
            }
            // On Windows only `sleep` has a fine timer, and it can't be woken, so it goes in steps.
            Some(first) if cfg!(windows) => {
                let step = (first.key().0 - now).min(Duration::from_micros(500));
                MutexGuard::unlocked(&mut alarms, || std::thread::sleep(step));
            }
            Some(first) => {
                let at = first.key().0;
                let early = if at - now < LONG_SLEEP { Duration::ZERO } else { SPIN };
                if EARLIER.wait_until(&mut alarms, at - early).timed_out() {
                    MutexGuard::unlocked(&mut alarms, || spin_until(at));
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
