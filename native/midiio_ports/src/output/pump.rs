//! Writes what had to wait: for room, for the pace, or for its time.

use std::sync::Arc;
use std::time::{Duration, Instant};

use midiio_core::loss::Loss;
use midiio_core::wire::Short;
use parking_lot::MutexGuard;

use super::line::{Outcome, RETRY};
use super::{MAX_BATCH, Output, State, fine_timer};
use crate::backend::Stop;
use crate::clock;
use crate::listener::Event;
use crate::port::Phase;
use crate::runtime;

/// Closer than this to its time, a message belongs to the fine timer. The margin covers tokio's
/// tick and a worker that waits for a core.
const LAST_STRETCH: Duration = Duration::from_millis(100);
/// The clocks' offset jitters. An alarm that is set is kept unless it is this much too late.
const ALARM_TOLERANCE: Duration = Duration::from_micros(5);
const LONGEST_SLEEP: Duration = Duration::from_secs(3600);

impl Output {
    pub(super) async fn pump(self: Arc<Self>) {
        while self.state.lock().line.is_some() {
            match self.turn() {
                Some(Duration::ZERO) => tokio::task::yield_now().await,
                pause => drop(runtime::within(pause, self.work.notified()).await),
            }
        }
    }

    pub(super) fn on_alarm(self: &Arc<Self>) {
        if self.turn().is_some() {
            self.work.notify_one();
        }
    }

    /// Returns the time until the pump is needed again.
    fn turn(self: &Arc<Self>) -> Option<Duration> {
        let mut state = self.state.lock();
        let now = Instant::now();
        state.release_due(now, MAX_BATCH);
        let pauses = [self.write(&mut state, now), self.plan(&mut state, now)];
        let scheduling = state.schedule.len() > 0;
        // A sender that waits for the lock is a scheduler, and goes first.
        MutexGuard::unlock_fair(state);
        self.progress.notify_waiters();
        if scheduling {
            clock::refresh(now);
        }
        pauses.into_iter().flatten().min()
    }

    /// Returns the time until the queue can move again, unless it is empty.
    pub(super) fn write(&self, state: &mut State, now: Instant) -> Option<Duration> {
        let line = state.line.as_mut()?;
        let outcome = line.turn(now);
        if outcome != Outcome::Empty && line.needs_advice(now) {
            self.reporter.event(Event::HeldBySysex);
        }
        match outcome {
            Outcome::Empty => None,
            Outcome::More => Some(Duration::ZERO),
            Outcome::Paced(pause) => Some(pause),
            Outcome::Stopped(Stop::Full) => Some(RETRY),
            Outcome::Stopped(Stop::Failed) => {
                self.reporter.lost(Loss::SendFailed, 1);
                Some(Duration::ZERO)
            }
            Outcome::Stopped(Stop::Gone) => {
                self.lose_device(state);
                None
            }
        }
    }

    /// Sets the fine timer for the first scheduled message, or returns when to look again.
    pub(super) fn plan(self: &Arc<Self>, state: &mut State, now: Instant) -> Option<Duration> {
        let (time, wire) = state.schedule.first()?;
        if !state.line.as_ref()?.queue.accepts(wire) {
            // The pump is busy with the queue, and comes back here after each turn.
            return None;
        }
        let wait =
            Duration::from_nanos(time.saturating_sub(clock::time_of(now)).max(0).unsigned_abs());
        if wait.is_zero() {
            return Some(wait);
        }
        if wait > LAST_STRETCH {
            // Halving the way lets the offset be measured again before any drift can matter.
            return Some((wait / 2).min(LONGEST_SLEEP));
        }
        let due = now + wait;
        if state.fine_timer_set.is_none_or(|set| set <= now || due + ALARM_TOLERANCE < set) {
            state.fine_timer_set = Some(due);
            fine_timer::set(due, Arc::downgrade(self));
        }
        None
    }
}

impl State {
    #[inline]
    pub(super) fn write_quickly(&mut self, short: Short) -> bool {
        let Self { phase: Phase::Open, line: Some(line), schedule, .. } = self else {
            return false;
        };
        let now = Instant::now();
        schedule.first().is_none_or(|(time, _)| time > clock::time_of(now))
            && line.write_quickly(short, now)
    }

    /// Moves what is due into the queue. Returns whether some of it found no room there.
    pub(super) fn release_due(&mut self, now: Instant, most: usize) -> bool {
        let Some(line) = &mut self.line else { return false };
        for _ in 0..most {
            let Some((time, wire)) = self.schedule.first() else { return false };
            let late = clock::time_of(now).saturating_sub(time);
            if late < 0 || !line.queue.accepts(wire) {
                return late >= 0;
            }
            let due = now.checked_sub(Duration::from_nanos(late.unsigned_abs())).unwrap_or(now);
            self.schedule.pop().into_iter().for_each(|wire| line.queue.push(wire, due));
        }
        false
    }
}
