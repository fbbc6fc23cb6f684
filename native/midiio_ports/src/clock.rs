//! The host's clock, readable from any thread.
//!
//! The BEAM's monotonic clock can only be read on its schedulers, and may run up to 1% faster or
//! slower than the system's. So times are the system's plus an offset, which the host measures
//! again when it is asked to. Nothing ticks while no times are needed.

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

static EPOCH: LazyLock<Instant> = LazyLock::new(Instant::now);
static OFFSET: AtomicI64 = AtomicI64::new(0);
static MEASURED_AT: AtomicI64 = AtomicI64::new(0);
static ASKED_AT: AtomicI64 = AtomicI64::new(0);
static ASK_HOST: OnceLock<fn()> = OnceLock::new();
static MEASURED: (Mutex<()>, Condvar) = (Mutex::new(()), Condvar::new());

/// `ask` must make the host call [`align`], at once or soon.
pub fn follow_host(ask: fn()) {
    ASK_HOST.get_or_init(|| ask);
}

pub fn align(host_now: impl Fn() -> Time) {
    // The quickest of three readings is the one that was not interrupted.
    let readings = [(); 3].map(|()| {
        let before = system_time(Instant::now());
        let host = host_now();
        (system_time(Instant::now()) - before, host - before, before)
    });
    let (_, offset, at) = readings.into_iter().min().unwrap_or_default();
    OFFSET.store(offset, Relaxed);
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
    system_time(instant) + OFFSET.load(Relaxed)
}

/// Nanoseconds on the system's clock.
fn system_time(instant: Instant) -> i64 {
    match instant.checked_duration_since(*EPOCH) {
        Some(after) => after.as_nanos() as i64,
        None => -(EPOCH.duration_since(instant).as_nanos() as i64),
    }
}
