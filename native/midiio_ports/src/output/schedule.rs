//! Messages that wait for their time. Adding and taking one cost O(log n).

use std::collections::BTreeMap;

use midiio_backends::{Error, Result};
use midiio_core::wire::Wire;

use crate::clock::Time;

const MAX_MESSAGES: usize = 1 << 20;
/// With this much SysEx scheduled, more is refused.
const MAX_SYSEX_BYTES: usize = 64 << 20;

/// Keyed by the host's own times, so that equal times stay equal however the clocks drift.
#[derive(Default)]
pub(super) struct Schedule {
    messages: BTreeMap<(Time, u64), Wire>,
    added: u64,
    sysex_bytes: usize,
}

impl Schedule {
    pub fn add(&mut self, time: Time, wire: Wire) -> Result<()> {
        if self.len() >= MAX_MESSAGES
            || (wire.sysex_len() > 0 && self.sysex_bytes >= MAX_SYSEX_BYTES)
        {
            return Err(Error::ScheduleFull);
        }
        self.added += 1;
        self.sysex_bytes += wire.sysex_len();
        self.messages.insert((time, self.added), wire);
        Ok(())
    }

    pub fn first(&self) -> Option<(Time, &Wire)> {
        self.messages.first_key_value().map(|(&(time, _), wire)| (time, wire))
    }

    pub fn pop(&mut self) -> Option<Wire> {
        self.messages
            .pop_first()
            .map(|(_, wire)| wire)
            .inspect(|wire| self.sysex_bytes -= wire.sysex_len())
    }

    pub fn len(&self) -> usize {
        self.messages.len()
    }

    /// Freeing a long schedule takes too long for the caller's thread.
    pub fn discard(&mut self) {
        if !self.messages.is_empty() {
            let old = std::mem::take(self);
            crate::runtime::spawn(crate::runtime::unblock(move || drop(old)));
        }
    }
}
