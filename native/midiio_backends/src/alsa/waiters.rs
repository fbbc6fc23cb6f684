//! The outputs that a device has just refused, which hear as soon as another try is worthwhile.

use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use crate::Report;

/// Holds each open output at most once.
#[derive(Default)]
pub struct Waiters(Mutex<Vec<Weak<dyn Report>>>);

impl Waiters {
    pub fn add(&self, output: &Arc<dyn Report>) {
        let (mut waiters, output) = (self.0.lock(), Arc::downgrade(output));
        waiters.retain(|other| other.strong_count() > 0 && !other.ptr_eq(&output));
        waiters.push(output);
    }

    pub fn wake(&self) {
        let waiters = std::mem::take(&mut *self.0.lock());
        waiters.iter().filter_map(Weak::upgrade).for_each(|output| output.has_room());
    }
}
