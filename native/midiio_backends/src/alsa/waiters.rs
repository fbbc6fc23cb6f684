//! The outputs that a device has just refused, which hear as soon as another try is worthwhile.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::Report;

/// Holds each output at most once.
#[derive(Default)]
pub struct Waiters(Mutex<Vec<Arc<dyn Report>>>);

impl Waiters {
    pub fn add(&self, output: &Arc<dyn Report>) {
        let mut waiters = self.0.lock();
        if !waiters.iter().any(|other| Arc::ptr_eq(other, output)) {
            waiters.push(Arc::clone(output));
        }
    }

    pub fn wake(&self) {
        let waiters = std::mem::take(&mut *self.0.lock());
        waiters.iter().for_each(|output| output.has_room());
    }
}
