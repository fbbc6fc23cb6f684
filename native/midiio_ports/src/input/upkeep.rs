//! An input's background work. The task exists only while there is some.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::MutexGuard;

use super::{Input, State};
use crate::clock::Time;
use crate::runtime;

/// How long a data entry waits for its low half before it becomes a packet without it.
const LOW_HALF_WAIT: Duration = Duration::from_millis(10);

impl Input {
    /// After any change: wakes readers, and sees that what is left to do gets done.
    pub(super) fn settle(self: &Arc<Self>, state: &mut State, in_sysex: bool) {
        if !state.delivery.inbox.is_empty() {
            self.arrival.notify_waiters();
        }
        let urgent = state.delivery.can_deliver() || state.delivery.inbox.packer_waits();
        if (urgent || in_sysex) && !std::mem::replace(&mut state.upkeep_running, true) {
            runtime::spawn(Arc::clone(self).keep_up());
        } else if urgent {
            self.upkeep.notify_one();
        }
    }

    async fn keep_up(self: Arc<Self>) {
        let mut packer_waiting_since = None;
        while let Some(pause) = self.turn(&mut packer_waiting_since) {
            if pause.is_zero() {
                tokio::task::yield_now().await;
            } else {
                let _ = runtime::within(Some(pause), self.upkeep.notified()).await;
            }
        }
    }

    /// Returns the time until the next turn.
    fn turn(&self, packer_waiting_since: &mut Option<Instant>) -> Option<Duration> {
        let now = Instant::now();
        let mut state = self.state.lock();
        let State { sources, delivery, sysex_timeout, .. } = &mut *state;
        if let Some(limit) = *sysex_timeout {
            sources.expire(now, limit, &mut |frame| delivery.accept(frame, Time::MIN));
        }
        if delivery.inbox.packer_waits()
            && packer_waiting_since.is_some_and(|since| since + LOW_HALF_WAIT <= now)
        {
            delivery.inbox.flush_packer();
            self.arrival.notify_waiters();
        }
        delivery.deliver();
        *packer_waiting_since =
            delivery.inbox.packer_waits().then(|| packer_waiting_since.unwrap_or(now));

        let deadlines = [
            delivery.can_deliver().then_some(now),
            packer_waiting_since.map(|since| since + LOW_HALF_WAIT),
            sources.silent_since().zip(*sysex_timeout).map(|(since, limit)| since + limit),
        ];
        let next = deadlines.into_iter().flatten().min();
        state.upkeep_running = next.is_some();
        MutexGuard::unlock_fair(state);
        next.map(|next| next.saturating_duration_since(now))
    }
}
