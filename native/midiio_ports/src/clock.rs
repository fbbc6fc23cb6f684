//! The host's clock, readable from any thread.
//!
//! The BEAM's monotonic clock can only be read on its schedulers, and may run up to 1% faster or
//! slower than the system's. So times are the system's plus an offset, which the host measures
//! again when it is asked to. Nothing ticks while no times are needed.
//!
//! On Windows the BEAM's clock moves in steps of about 0.1 ms. Times then take the same steps, so
//! that they compare rightly with the host's own readings.

use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::sync::{LazyLock, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

/// Nanoseconds on the host's clock.
pub type Time = i64;

const MILLISECOND: i64 = 1_000_000;
/// An offset older than this is measured again, in the background.
const AGING: i64 = MILLISECOND;
/// An offset older than this is worth a short wait.
const STALE: i64 = 50 * MILLISECOND;
const LONGEST_WAIT: Duration = Duration::from_millis(2);
/// A host's step is the shortest of this many, since a reading can be interrupted.
const STEPS_TO_SEE: usize = 8;
/// A clock that takes fewer steps in this many readings is too coarse to schedule by.
const MOST_READINGS: usize = 100_000;

static EPOCH: LazyLock<Instant> = LazyLock::new(Instant::now);
static OFFSET: AtomicI64 = AtomicI64::new(0);
/// 0 for a smooth clock.
static STEP: AtomicI64 = AtomicI64::new(0);
static LAST_READING: AtomicI64 = AtomicI64::new(0);
static MEASURED_AT: AtomicI64 = AtomicI64::new(0);
static ASKED_AT: AtomicI64 = AtomicI64::new(0);
static ASK_HOST: OnceLock<fn()> = OnceLock::new();
static MEASURED: (Mutex<()>, Condvar) = (Mutex::new(()), Condvar::new());

/// `ask` must make the host call [`align`], at once or soon.
pub fn follow_host(ask: fn()) {
    ASK_HOST.get_or_init(|| ask);
}

/// Finds out whether the host's clock moves in steps, and when it takes them.
pub fn learn_steps(host_now: impl Fn() -> Time) {
    let (mut last, mut stood_still) = (host_now(), false);
    let changes = (0..MOST_READINGS).filter_map(|_| {
        let host = host_now();
        let step = host - std::mem::replace(&mut last, host);
        stood_still |= step == 0;
        (step > 0).then(|| (step, host - system_time(Instant::now())))
    });
    let (steps, offsets): (Vec<_>, Vec<_>) = changes.take(STEPS_TO_SEE).unzip();
    if stood_still && steps.len() == STEPS_TO_SEE {
        OFFSET.store(offsets.into_iter().max().unwrap_or_default(), Relaxed);
        LAST_READING.store(last, Relaxed);
        STEP.store(steps.into_iter().min().unwrap_or_default(), Relaxed);
    }
}

pub fn align(host_now: impl Fn() -> Time) {
    // The quickest of three readings is the one that was not interrupted.
    let readings = [(); 3].map(|()| {
        let before = system_time(Instant::now());
        let host = host_now();
        (system_time(Instant::now()) - before, host, before)
    });
    let (took, host, at) = readings.into_iter().min().unwrap_or_default();
    // A reading is up to a step old, so it moves the offset only as far as it proves it wrong.
    let (measured, step) = (host - at, STEP.load(Relaxed));
    let offset = OFFSET.load(Relaxed).min(measured + step).max(measured - took.min(step));
    OFFSET.store(offset, Relaxed);
    LAST_READING.store(host, Relaxed);
    let _waiters = MEASURED.0.lock();
    MEASURED_AT.store(at, Relaxed);
    MEASURED.1.notify_all();
}

/// Has the offset measured again if it is aging.
pub(crate) fn refresh(now: Instant) {
    let now = system_time(now);
    if now - ASKED_AT.load(Relaxed) > AGING
        && let Some(ask) = ASK_HOST.get()
    {
        ASKED_AT.store(now, Relaxed);
        ask();
    }
}

/// As [`refresh`], and after a long pause waits up to 2 ms for the answer.
pub(crate) fn refresh_and_wait(now: Instant) {
    let stale = |since: &AtomicI64| system_time(now) - since.load(Relaxed) > STALE;
    // Only the first to ask waits, so a host that doesn't answer costs one wait, not one a message.
    let first = stale(&ASKED_AT);
    refresh(now);
    if first && ASK_HOST.get().is_some() {
        MEASURED.1.wait_while_for(&mut MEASURED.0.lock(), |()| stale(&MEASURED_AT), LONGEST_WAIT);
    }
}

pub fn time_of(instant: Instant) -> Time {
    Conversion::current().host_time(instant)
}

/// Nanoseconds on the system's clock.
fn system_time(instant: Instant) -> i64 {
    nanoseconds_between(*EPOCH, instant)
}

fn nanoseconds_between(from: Instant, to: Instant) -> i64 {
    match to.checked_duration_since(from) {
        Some(after) => after.as_nanos() as i64,
        None => -(from.duration_since(to).as_nanos() as i64),
    }
}

/// How the host's clock stood to the system's when it was last measured.
#[derive(Clone, Copy, Debug)]
struct Conversion {
    epoch: Instant,
    offset: i64,
    step: i64,
    last_reading: Time,
}

impl Conversion {
    #[inline]
    fn current() -> Self {
        Self {
            epoch: *EPOCH,
            offset: OFFSET.load(Relaxed),
            step: STEP.load(Relaxed),
            last_reading: LAST_READING.load(Relaxed),
        }
    }

    fn host_time(&self, instant: Instant) -> Time {
        let time = nanoseconds_between(self.epoch, instant) + self.offset;
        match self.step {
            0 => time,
            step => time - (time - self.last_reading).rem_euclid(step),
        }
    }
}

/// The present, on the system's clock and on the host's. The state machines are given this and read
/// no clock themselves, so a test can give them any time.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Now {
    pub instant: Instant,
    /// Most sends never need the host's time, so it is only worked out on request.
    conversion: Conversion,
}

impl Now {
    #[inline]
    pub fn read() -> Self {
        Self { instant: Instant::now(), conversion: Conversion::current() }
    }

    /// The moment `instant`, at which the host's clock shows `host_time`.
    #[cfg(test)]
    pub const fn simulated(instant: Instant, host_time: Time) -> Self {
        let conversion = Conversion { epoch: instant, offset: host_time, step: 0, last_reading: 0 };
        Self { instant, conversion }
    }

    pub fn host_time(&self) -> Time {
        self.host_time_of(self.instant)
    }

    pub fn host_time_of(&self, instant: Instant) -> Time {
        self.conversion.host_time(instant)
    }
}
