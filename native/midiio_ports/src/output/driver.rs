//! Runs an output's [`OutputEngine`]: locks it, tells it the time, and has it polled by its
//! [`Deadlines`]. A poll ([`OutputEngine::poll`]) writes what is due. An event is any other call
//! that changes the engine, such as a send or a cancellation.
//!
//! Three kinds of thread enter here. Senders call [`handle`]. The pump, a tokio task that each
//! output has, calls [`pump`] and sleeps in between. The fine timer, a thread that meets precise
//! deadlines, calls [`ring`]. One rule keeps a message from being forgotten between them:
//! whenever the lock is free, a poll is on its way that comes no later than the engine's deadlines.
//! Each poll arranges the next one, and an event arranges one if it has brought a deadline forward.

use std::ops::DerefMut;
use std::time::{Duration, Instant};

use midiio_backends::{Result, Writer};

use super::engine::{Deadlines, EngineNotice, OutputEngine};
use super::waiting::WaitStatus;
use crate::clock::Now;

/// A deadline that is closer than this is given to the fine timer. The margin covers tokio's tick
/// and the time that a tokio worker thread may wait for a core.
const FINE_TIMER_RANGE: Duration = Duration::from_millis(100);
/// The pump sleeps at most this long before it looks at a distant deadline again.
const LONGEST_SLEEP: Duration = Duration::from_secs(3600);

/// What an output's lock protects.
pub(super) struct LockedOutput {
    pub engine: OutputEngine,
    pub writer: Box<dyn Writer>,
    /// Whether a task waits for free space, for messages to leave or for the port to close, and has
    /// not been woken yet.
    has_waiters: bool,
}

impl LockedOutput {
    pub const fn new(engine: OutputEngine, writer: Box<dyn Writer>) -> Self {
        Self { engine, writer, has_waiters: false }
    }
}

/// The lock, the clock and the timers that the driver uses. Tests replace them with simulated
/// ones, or with ones built on `loom`, which tries every interleaving of threads.
pub(super) trait DriverEnvironment {
    type Guard<'a>: DerefMut<Target = LockedOutput>
    where
        Self: 'a;

    fn lock(&self) -> Self::Guard<'_>;

    /// Unlocks so that a thread that is waiting gets the lock next.
    fn unlock_fair(guard: Self::Guard<'_>) {
        drop(guard);
    }

    fn now(&self) -> Now;

    /// Asks for the host's clock to be measured again.
    fn refresh_clock(&self, _now: Instant) {}

    /// Has [`ring`] called at this time or sooner.
    fn set_alarm(&self, time: Instant);

    /// Has [`pump`] called soon. If it is running now, it is called again afterwards.
    fn wake_pump(&self);

    /// Has all tasks that wait call [`check`] again.
    fn wake_waiters(&self);

    fn report(&self, notice: EngineNotice);
}

/// Gives the engine one event.
#[inline(always)]
pub(super) fn handle<E: DriverEnvironment, T>(
    environment: &E,
    event: impl FnOnce(&mut OutputEngine, &mut dyn Writer, Now) -> T,
) -> T {
    let mut guard = environment.lock();
    let locked = &mut *guard;
    // The clock is read with the lock held, so that the engine never sees time go back.
    let now = environment.now();
    let before = locked.engine.deadlines();
    let result = event(&mut locked.engine, &mut *locked.writer, now);
    let after = locked.engine.deadlines();
    if after.is_earlier_than(before) && set_timers(environment, after, now).is_some() {
        environment.wake_pump();
    }
    publish_changes(environment, locked);
    result
}

/// Polls the engine on the pump's behalf. Returns how long the pump may sleep, where `None` means
/// until it is woken.
pub(super) fn pump<E: DriverEnvironment>(environment: &E) -> Option<Duration> {
    let mut guard = environment.lock();
    let locked = &mut *guard;
    let now = environment.now();
    locked.engine.poll(&mut *locked.writer, now);
    let sleep = set_timers(environment, locked.engine.deadlines(), now);
    publish_changes(environment, locked);
    let has_scheduled = locked.engine.has_scheduled();
    // A sender that waits for the lock is one of the VM's schedulers, so it goes first.
    E::unlock_fair(guard);
    if has_scheduled {
        environment.refresh_clock(now.instant);
    }
    sleep
}

/// Polls the engine on the fine timer's behalf, and wakes the pump if a deadline remains that the
/// alarm doesn't cover.
pub(super) fn ring(environment: &impl DriverEnvironment) {
    if pump(environment).is_some() {
        environment.wake_pump();
    }
}

/// Asks whether a wait is over. If it is not, the next event or poll wakes the waiters.
pub(super) fn check(
    environment: &impl DriverEnvironment,
    question: impl FnOnce(&OutputEngine, &mut dyn Writer, Instant) -> Result<WaitStatus>,
) -> Result<WaitStatus> {
    let mut guard = environment.lock();
    let locked = &mut *guard;
    let answer = question(&locked.engine, &mut *locked.writer, environment.now().instant);
    locked.has_waiters |= matches!(answer, Ok(WaitStatus::Wait(_)));
    answer
}

/// Stops the engine for good, and wakes the pump so that it can end.
pub(super) fn finish(environment: &impl DriverEnvironment, locked: &mut LockedOutput) {
    locked.engine.finish(&*locked.writer);
    publish_changes(environment, locked);
    environment.wake_pump();
}

/// Passes on what the last call has changed. This is done with the lock held, so that the process
/// that owns the port gets the engine's notices in the order in which they arose.
#[inline(always)]
fn publish_changes(environment: &impl DriverEnvironment, locked: &mut LockedOutput) {
    if locked.engine.has_notices() {
        for notice in locked.engine.take_notices() {
            environment.report(notice);
        }
    }
    if locked.has_waiters {
        locked.has_waiters = false;
        environment.wake_waiters();
    }
}

/// Sets the alarm if a deadline needs it. Returns the time within which the pump must poll, or
/// `None` if no deadline is left to the pump.
fn set_timers(
    environment: &impl DriverEnvironment,
    deadlines: Deadlines,
    now: Now,
) -> Option<Duration> {
    let precisely = |time_left: Duration| {
        if time_left.is_zero() {
            // Work that is already due goes to the pump. The fine timer's thread has real-time
            // priority, and a backlog must not keep it running without a pause.
            Some(Duration::ZERO)
        } else if time_left > FINE_TIMER_RANGE {
            // Sleeping half the way lets the clocks be compared again before their drift matters.
            Some((time_left / 2).min(LONGEST_SLEEP))
        } else {
            environment.set_alarm(now.instant + time_left);
            None
        }
    };
    let mut for_queue = deadlines.queue.time_left(now.instant);
    if cfg!(windows) {
        // There tokio's timer ticks only every 15.6 ms, which is too coarse for pacing SysEx.
        for_queue = for_queue.and_then(precisely);
    }
    let for_schedule = deadlines.schedule.and_then(|time| {
        let nanoseconds_left = time.saturating_sub(now.host_time()).max(0);
        precisely(Duration::from_nanos(nanoseconds_left.unsigned_abs()))
    });
    [for_queue, for_schedule].into_iter().flatten().min()
}
