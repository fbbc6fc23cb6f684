//! The outputs that a device has just refused, which hear as soon as another try is worthwhile.

use std::sync::{Arc, Weak};

use crate::Report;

/// Holds each open output at most once.
#[derive(Default)]
pub struct Waiters(Vec<Weak<dyn Report>>);

impl Waiters {
    pub fn add(&mut self, output: &Arc<dyn Report>) {
        let output = Arc::downgrade(output);
        self.0.retain(|other| other.strong_count() > 0 && !other.ptr_eq(&output));
        self.0.push(output);
    }

    #[inline(always)]
    pub fn wake(&mut self) {
        if !self.0.is_empty() {
            self.0.drain(..).filter_map(|it| it.upgrade()).for_each(|output| output.has_room());
        }
    }
}
