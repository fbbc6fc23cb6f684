//! Makes the host's clock readable from any thread.
//!
//! The host is the Erlang VM. Its monotonic clock can only be read on its schedulers, and may run
//! up to 1% faster or slower than the system's clock, which is [`Instant`]. So a host time is
//! computed as the system's time plus an offset. When a time is needed and the offset is old, this
//! module asks the host to measure it again by calling [`align`]. An idle program does no work.
//!
//! On Windows the VM's clock moves in steps of about 0.1 ms. Computed times are then rounded down
//! to the same steps, so that they compare correctly with the host's own readings.

use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::sync::{LazyLock, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

/// A time on the host's clock, in nanoseconds. It may be negative.
pub type Time = i64;

const MILLISECOND: i64 = 1_000_000;
/// An offset older than this is measured again, without waiting for the result.
const REFRESH_AGE: i64 = MILLISECOND;
/// An offset older than this may be so wrong that an input port waits for a new
/// measurement before it timestamps a message.
const STALE_AGE: i64 = 50 * MILLISECOND;
/// How long an input waits for that measurement.
const LONGEST_WAIT: Duration = Duration::from_millis(2);
/// The size of the host's step is the smallest of this many observed steps, since a thread that is
/// interrupted sees several steps as one.
const STEP_SAMPLES: usize = 8;
/// A clock that takes too few steps in this many readings is too coarse to schedule by, so its
/// steps are ignored.
const MAX_READINGS: usize = 100_000;

/// System times are counted in nanoseconds from this instant.
static EPOCH: LazyLock<Instant> = LazyLock::new(Instant::now);
/// The host's time minus the system's.
static OFFSET: AtomicI64 = AtomicI64::new(0);
/// The size of the host clock's steps, or 0 if it runs smoothly.
static STEP: AtomicI64 = AtomicI64::new(0);
/// The host's time at the last measurement, which shows where its steps fall.
static LAST_READING: AtomicI64 = AtomicI64::new(0);
/// The system time of the last measurement.
static MEASURED_AT: AtomicI64 = AtomicI64::new(0);
/// The system time of the last request for a measurement.
static ASKED_AT: AtomicI64 = AtomicI64::new(0);
/// The function that was given to [`follow_host`].
static ASK_HOST: OnceLock<fn()> = OnceLock::new();
/// Wakes the threads that wait for a measurement.
static MEASURED: (Mutex<()>, Condvar) = (Mutex::new(()), Condvar::new());

/// Sets the function that asks the host for a measurement. Any thread may call `ask`, and it must
/// make the host call [`align`] at once or soon.
pub fn follow_host(ask: fn()) {
    ASK_HOST.get_or_init(|| ask);
}

/// Finds out whether the host's clock moves in steps, and if so how large they are and where they
/// fall. Call it once, before [`align`].
pub fn learn_steps(host_now: impl Fn() -> Time) {
    let (mut last, mut stood_still) = (host_now(), false);
    let (mut steps, mut offsets) =
        (Vec::with_capacity(STEP_SAMPLES), Vec::with_capacity(STEP_SAMPLES));
    for _ in 0..MAX_READINGS {
        let host = host_now();
        let step = host - last;
        last = host;
        stood_still |= step == 0;
        if step > 0 {
            offsets.push(host - system_time(Instant::now()));
            steps.push(step);
            if steps.len() == STEP_SAMPLES {
                break;
            }
        }
    }
    if stood_still && steps.len() == STEP_SAMPLES {
        // The largest offset comes from the reading that followed its step most closely.
        OFFSET.store(offsets.into_iter().max().unwrap_or_default(), Relaxed);
        LAST_READING.store(last, Relaxed);
        STEP.store(steps.into_iter().min().unwrap_or_default(), Relaxed);
    }
}

/// Measures the offset between the clocks. `host_now` reads the host's clock.
pub fn align(host_now: impl Fn() -> Time) {
    // Of three readings, the quickest is the least likely to have been interrupted.
    let readings = [(); 3].map(|()| {
        let before = system_time(Instant::now());
        let host = host_now();
        (system_time(Instant::now()) - before, host, before)
    });
    let (took, host, at) = readings.into_iter().min().unwrap_or_default();
    // A reading of a clock with steps is up to one step old, so it only gives bounds for the
    // offset. The offset moves just far enough to lie within them, which keeps times from
    // jittering. For a smooth clock the step is 0, so both bounds are the measured value.
    let (measured, step) = (host - at, STEP.load(Relaxed));
    let offset = OFFSET.load(Relaxed).min(measured + step).max(measured - took.min(step));
    OFFSET.store(offset, Relaxed);
    LAST_READING.store(host, Relaxed);
    let _waiters = MEASURED.0.lock();
    MEASURED_AT.store(at, Relaxed);
    MEASURED.1.notify_all();
}

/// Asks the host for a measurement, unless it has been asked within [`REFRESH_AGE`].
pub(crate) fn refresh(now: Instant) {
    let now = system_time(now);
    if now - ASKED_AT.load(Relaxed) > REFRESH_AGE
        && let Some(ask) = ASK_HOST.get()
    {
        ASKED_AT.store(now, Relaxed);
        ask();
    }
}

/// Calls [`refresh`]. If the last request is older than [`STALE_AGE`], this also waits up to
/// [`LONGEST_WAIT`] for the measurement.
pub(crate) fn refresh_and_wait(now: Instant) {
    let stale = |since: &AtomicI64| system_time(now) - since.load(Relaxed) > STALE_AGE;
    // Only the first caller after a pause waits. A host that doesn't answer then delays one
    // message, and not every message.
    let first = stale(&ASKED_AT);
    refresh(now);
    if first && ASK_HOST.get().is_some() {
        MEASURED.1.wait_while_for(&mut MEASURED.0.lock(), |()| stale(&MEASURED_AT), LONGEST_WAIT);
    }
}

/// Converts an instant to the host's clock, with the offset that was last measured.
#[inline]
pub fn time_of(instant: Instant) -> Time {
    ClockConversion::current().host_time(instant)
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

/// A snapshot of the last measurement, which converts instants to the host's clock.
#[derive(Clone, Copy, Debug)]
struct ClockConversion {
    epoch: Instant,
    offset: i64,
    step: i64,
    last_reading: Time,
}

impl ClockConversion {
    #[inline]
    fn current() -> Self {
        Self {
            epoch: *EPOCH,
            offset: OFFSET.load(Relaxed),
            step: STEP.load(Relaxed),
            last_reading: LAST_READING.load(Relaxed),
        }
    }

    #[inline]
    fn host_time(&self, instant: Instant) -> Time {
        let time = nanoseconds_between(self.epoch, instant) + self.offset;
        match self.step {
            0 => time,
            step => time - (time - self.last_reading).rem_euclid(step),
        }
    }
}

/// The present, on the system's clock and on the host's. The input and output engines are given
/// this and read no clock themselves, so a test can give them any time.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Now {
    pub instant: Instant,
    /// Most sends never need the host's time, so it is only worked out on request.
    conversion: ClockConversion,
}

impl Now {
    #[inline]
    pub fn read() -> Self {
        Self { instant: Instant::now(), conversion: ClockConversion::current() }
    }

    /// The moment `instant`, at which the host's clock shows `host_time`.
    #[cfg(test)]
    pub const fn simulated(instant: Instant, host_time: Time) -> Self {
        let conversion =
            ClockConversion { epoch: instant, offset: host_time, step: 0, last_reading: 0 };
        Self { instant, conversion }
    }

    pub fn host_time(&self) -> Time {
        self.host_time_of(self.instant)
    }

    pub fn host_time_of(&self, instant: Instant) -> Time {
        self.conversion.host_time(instant)
    }
}
