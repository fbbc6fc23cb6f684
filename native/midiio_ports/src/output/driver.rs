//! Runs an output's [`OutputEngine`]: locks it, tells it the time, and has it polled by its deadlines.
//!
//! Three kinds of thread enter here. Senders call [`handle`], the port's pump task calls [`pump`],
//! and the fine timer calls [`ring`]. One rule keeps a message from being forgotten between them:
//! whenever the lock is free, a poll is on its way that comes no later than the engine's deadlines.
//! Each poll arranges the next one, and an event arranges one if it has brought a deadline forward.

use std::ops::DerefMut;
use std::time::{Duration, Instant};

use midiio_backends::{Result, Writer};

use super::engine::{Deadlines, Notice, OutputEngine};
use super::waiting::Check;
use crate::clock::Now;

/// A deadline that is closer than this is given to the fine timer. The margin covers tokio's tick
/// and a worker that waits for a core.
const FINE_TIMER_RANGE: Duration = Duration::from_millis(100);
const LONGEST_SLEEP: Duration = Duration::from_secs(3600);

/// What an output's lock protects.
pub(super) struct LockedOutput {
    pub engine: OutputEngine,
    pub writer: Box<dyn Writer>,
    /// Whether a task waits for room, for a drain or for the close, and has not been woken yet.
    has_waiters: bool,
}

impl LockedOutput {
    pub const fn new(engine: OutputEngine, writer: Box<dyn Writer>) -> Self {
        Self { engine, writer, has_waiters: false }
    }
}

/// The lock, the clock and the timers that the driver uses. Tests replace them with a simulation
/// and with `loom`'s.
pub(super) trait Environment {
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

    /// Has [`pump`] called soon. A call that is running now doesn't count.
    fn wake_pump(&self);

    /// Has all tasks that wait call [`check`] again.
    fn wake_waiters(&self);

    fn report(&self, notice: Notice);
}

/// Gives the engine one event.
#[inline(always)]
pub(super) fn handle<E: Environment, T>(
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
    announce(environment, locked);
    result
}

/// Polls for the pump. Returns how long the pump may sleep, where `None` means until it is woken.
pub(super) fn pump<E: Environment>(environment: &E) -> Option<Duration> {
    let mut guard = environment.lock();
    let locked = &mut *guard;
    let now = environment.now();
    locked.engine.poll(&mut *locked.writer, now);
    let sleep = set_timers(environment, locked.engine.deadlines(), now);
    announce(environment, locked);
    let has_scheduled = locked.engine.has_scheduled();
    // A sender that waits for the lock is one of the VM's schedulers, so it goes first.
    E::unlock_fair(guard);
    if has_scheduled {
        environment.refresh_clock(now.instant);
    }
    sleep
}

/// Polls for the fine timer, and leaves to the pump whatever needs no precision.
pub(super) fn ring(environment: &impl Environment) {
    if pump(environment).is_some() {
        environment.wake_pump();
    }
}

/// Asks whether a wait is over. If it is not, the next event or poll wakes the waiters.
pub(super) fn check(
    environment: &impl Environment,
    question: impl FnOnce(&OutputEngine, &mut dyn Writer, Instant) -> Result<Check>,
) -> Result<Check> {
    let mut guard = environment.lock();
    let locked = &mut *guard;
    let answer = question(&locked.engine, &mut *locked.writer, environment.now().instant);
    locked.has_waiters |= matches!(answer, Ok(Check::Wait(_)));
    answer
}

/// Stops the engine for good, and wakes the pump so that it can end.
pub(super) fn finish(environment: &impl Environment, locked: &mut LockedOutput) {
    locked.engine.finish(&*locked.writer);
    announce(environment, locked);
    environment.wake_pump();
}

/// Passes on what the last call has changed. This is done with the lock held, so that the owner
/// gets events in the order in which they happened.
#[inline(always)]
fn announce(environment: &impl Environment, locked: &mut LockedOutput) {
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

/// Sets the alarm if a deadline needs it. Returns the time within which the pump must poll.
fn set_timers(environment: &impl Environment, deadlines: Deadlines, now: Now) -> Option<Duration> {
    let precisely = |time_left: Duration| {
        if time_left.is_zero() {
            // The timer's thread has real-time priority, and must not be given endless work.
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
        // There tokio's timer ticks only every 15.6 ms, which is too coarse for pacing.
        for_queue = for_queue.and_then(precisely);
    }
    let for_schedule = deadlines.schedule.and_then(|time| {
        let nanoseconds_left = time.saturating_sub(now.host_time()).max(0);
        precisely(Duration::from_nanos(nanoseconds_left.unsigned_abs()))
    });
    [for_queue, for_schedule].into_iter().flatten().min()
}
