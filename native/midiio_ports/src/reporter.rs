//! Passes a port's events to its listener, and counts the port's losses.
//!
//! Losses are merged, so that a flood of lost messages doesn't become a flood of events.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use midiio_backends::{PeerChange, PeerInfo};
use midiio_core::loss::Loss;
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::listener::{PortEvent, PortListener};
use crate::runtime;

/// After a loss is reported, further losses with the same reason are collected for this long and
/// then reported as one.
const MERGE_WINDOW: Duration = Duration::from_millis(100);

/// The one path by which a port's events reach its listener.
///
/// The engine, the backend and the layer above all report here, from any thread. The first loss of
/// a kind is reported at once, and later ones at most once in each [`MERGE_WINDOW`]. Collected
/// losses are always reported before any other event, so the owner sees the true order.
pub(crate) struct Reporter {
    /// The task that ends a merge window needs an `Arc` of the reporter.
    me: Weak<Self>,
    state: Mutex<ReporterState>,
    /// Wakes an output's pump. It is here because the backend is given the reporter before the
    /// output exists.
    pub pump_wakeup: Arc<Notify>,
}

struct ReporterState {
    /// `None` once the port has closed.
    listener: Option<Arc<dyn PortListener>>,
    /// All losses since the port opened.
    totals: BTreeMap<Loss, u64>,
    /// The losses that are not reported yet, with an entry for each reason whose window is open.
    merging: BTreeMap<Loss, u64>,
}

impl Reporter {
    pub fn new(listener: Arc<dyn PortListener>) -> Arc<Self> {
        let state = ReporterState {
            listener: Some(listener),
            totals: BTreeMap::new(),
            merging: BTreeMap::new(),
        };
        Arc::new_cyclic(|me| Self {
            me: me.clone(),
            state: Mutex::new(state),
            pump_wakeup: Arc::default(),
        })
    }

    /// Counts lost messages, and reports them now or at the end of the merge window.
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
            state.notify(PortEvent::Dropped(why, count));
            if let Some(me) = self.me.upgrade() {
                runtime::spawn(me.run_merge_window(why));
            }
        }
    }

    /// Reports the collected losses after each window, until a window passes with none.
    async fn run_merge_window(self: Arc<Self>, why: Loss) {
        loop {
            tokio::time::sleep(MERGE_WINDOW).await;
            let mut state = self.state.lock();
            let Some(count @ 1..) = state.merging.remove(&why) else { return };
            state.merging.insert(why, 0);
            state.notify(PortEvent::Dropped(why, count));
        }
    }

    /// Reports the collected losses, and then the event.
    pub fn event(&self, event: PortEvent) {
        let mut state = self.state.lock();
        state.flush();
        state.notify(event);
    }

    /// Reports the collected losses now.
    pub fn flush(&self) {
        self.state.lock().flush();
    }

    pub fn totals(&self) -> Vec<(Loss, u64)> {
        self.state.lock().totals.iter().map(|(&why, &count)| (why, count)).collect()
    }

    /// Reports the collected losses and the close. Later losses are only counted.
    pub fn close(&self) {
        let mut state = self.state.lock();
        state.flush();
        if let Some(listener) = state.listener.take() {
            listener.closed();
        }
    }
}

impl midiio_backends::OutputEvents for Reporter {
    fn lost(&self, why: Loss, count: usize) {
        Self::lost(self, why, count);
    }

    fn space_available(&self) {
        self.pump_wakeup.notify_one();
    }

    fn peer_changed(&self, change: PeerChange, peer: &PeerInfo) {
        let mut state = self.state.lock();
        state.flush();
        if let Some(listener) = &state.listener {
            listener.peer_changed(change, peer);
        }
    }
}

impl ReporterState {
    fn notify(&self, event: PortEvent) {
        if let Some(listener) = &self.listener {
            listener.event(event);
        }
    }

    fn flush(&mut self) {
        let Some(listener) = &self.listener else { return };
        for (&why, count) in self.merging.iter_mut().filter(|(_, count)| **count > 0) {
            listener.event(PortEvent::Dropped(why, std::mem::take(count)));
        }
    }
}
