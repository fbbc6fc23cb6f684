//! An input's background work. The task exists only while there is some.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::MutexGuard;

use super::{Input, State};
use crate::clock::Time;
use crate::runtime;

impl Input {
    /// After any change: wakes readers, and sees that what is left to do gets done.
    pub(super) fn settle(self: &Arc<Self>, state: &mut State, in_sysex: bool) {
        if !state.delivery.inbox.is_empty() {
            self.arrival.notify_waiters();
        }
        let urgent = state.delivery.has_work() || state.delivery.inbox.packer_deadline().is_some();
        if (urgent || in_sysex) && !std::mem::replace(&mut state.upkeep_running, true) {
            runtime::spawn(Arc::clone(self).keep_up());
        } else if urgent {
            self.upkeep.notify_one();
        }
    }

    async fn keep_up(self: Arc<Self>) {
        while let Some(pause) = self.turn() {
            if pause.is_zero() {
                tokio::task::yield_now().await;
            } else {
                let _ = runtime::within(Some(pause), self.upkeep.notified()).await;
            }
        }
    }

    /// Returns the time until the next turn.
    fn turn(&self) -> Option<Duration> {
        let now = Instant::now();
        let mut state = self.state.lock();
        let State { sources, delivery, sysex_timeout, .. } = &mut *state;
        if let Some(limit) = *sysex_timeout {
            sources.expire(now, limit, &mut |frame| delivery.accept(frame, Time::MIN));
        }
        delivery.inbox.flush_overdue(now);
        delivery.deliver();
        delivery.trim();
        if !delivery.inbox.is_empty() {
            self.arrival.notify_waiters();
        }

        let deadlines = [
            delivery.has_work().then_some(now),
            delivery.inbox.packer_deadline(),
            sources.silent_since().zip(*sysex_timeout).map(|(since, limit)| since + limit),
        ];
        let next = deadlines.into_iter().flatten().min();
        state.upkeep_running = next.is_some();
        MutexGuard::unlock_fair(state);
        next.map(|next| next.saturating_duration_since(now))
    }
}
