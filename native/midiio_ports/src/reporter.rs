//! A port's events, with drops merged so that a flood of faults is no flood of events.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use midiio_core::loss::Loss;
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::listener::{Event, Listener};
use crate::runtime;

/// After a drop is reported, more of its kind wait this long and are reported as one.
const MERGE_WINDOW: Duration = Duration::from_millis(100);

pub(crate) struct Reporter {
    me: Weak<Self>,
    state: Mutex<State>,
    /// Wakes an output's pump.
    pub pump_wakeup: Arc<Notify>,
}

struct State {
    listener: Option<Arc<dyn Listener>>,
    totals: BTreeMap<Loss, u64>,
    /// Has an entry for each kind whose window is open.
    merging: BTreeMap<Loss, u64>,
}

impl Reporter {
    pub fn new(listener: Arc<dyn Listener>) -> Arc<Self> {
        let state =
            State { listener: Some(listener), totals: BTreeMap::new(), merging: BTreeMap::new() };
        Arc::new_cyclic(|me| Self {
            me: me.clone(),
            state: Mutex::new(state),
            pump_wakeup: Arc::default(),
        })
    }

    pub fn lost(&self, why: Loss, count: usize) {
        let count = count as u64;
        if count == 0 {
            return;
        }
        let mut state = self.state.lock();
        *state.totals.entry(why).or_default() += count;
        if let Some(merged) = state.merging.get_mut(&why) {
            *merged += count;
        } else {
            state.merging.insert(why, 0);
            state.tell(Event::Dropped(why, count));
            self.me.upgrade().into_iter().for_each(|me| runtime::spawn(me.merge(why)));
        }
    }

    async fn merge(self: Arc<Self>, why: Loss) {
        loop {
            tokio::time::sleep(MERGE_WINDOW).await;
            let mut state = self.state.lock();
            let Some(count @ 1..) = state.merging.remove(&why) else { return };
            state.merging.insert(why, 0);
            state.tell(Event::Dropped(why, count));
        }
    }

    /// Drops that came before the event are told before it.
    pub fn event(&self, event: Event) {
        let mut state = self.state.lock();
        state.flush();
        state.tell(event);
    }

    pub fn flush(&self) {
        self.state.lock().flush();
    }

    pub fn totals(&self) -> Vec<(Loss, u64)> {
        self.state.lock().totals.iter().map(|(&why, &count)| (why, count)).collect()
    }

    pub fn close(&self) {
        let mut state = self.state.lock();
        state.flush();
        if let Some(listener) = state.listener.take() {
            listener.closed();
        }
    }
}

impl midiio_backends::Report for Reporter {
    fn lost(&self, why: Loss, count: usize) {
        Self::lost(self, why, count);
    }

    fn has_room(&self) {
        self.pump_wakeup.notify_one();
    }
}

impl State {
    fn tell(&self, event: Event) {
        if let Some(listener) = &self.listener {
            listener.event(event);
        }
    }

    fn flush(&mut self) {
        let Some(listener) = &self.listener else { return };
        for (&why, count) in self.merging.iter_mut().filter(|(_, count)| **count > 0) {
            listener.event(Event::Dropped(why, std::mem::take(count)));
        }
    }
}
