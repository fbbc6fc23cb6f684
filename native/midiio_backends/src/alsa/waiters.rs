//! The outputs that are waiting to write to a device.
//!
//! An output that was refused retries on a timer. Waking it as soon as a retry is likely to succeed
//! only saves that delay.

use std::sync::{Arc, Weak};

use crate::OutputEvents;

/// A set of outputs. It holds each open output at most once, and does not keep any alive.
#[derive(Default)]
pub struct WaitingOutputs(Vec<Weak<dyn OutputEvents>>);

impl WaitingOutputs {
    pub fn add(&mut self, output: &Arc<dyn OutputEvents>) {
        let output = Arc::downgrade(output);
        self.0.retain(|other| other.strong_count() > 0 && !other.ptr_eq(&output));
        self.0.push(output);
    }

    /// Wakes every output, and empties the set.
    #[inline(always)]
    pub fn wake_all(&mut self) {
        // This runs after every write to a device, and usually nobody is waiting.
        if self.0.is_empty() {
            return;
        }
        for output in self.0.drain(..) {
            if let Some(output) = output.upgrade() {
                output.space_available();
            }
        }
    }
}
