//! A model of a device whose room can't be read: a buffer that a cable empties.

use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::registry::Registry;

/// The kernel's buffer for a device holds 4 KiB, and overflows in silence.
const KERNEL_BUFFER: usize = 3072;

/// Bytes a second.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rate(NonZeroU32);

impl Rate {
    pub const DIN: Self = Self(NonZeroU32::MIN.saturating_add(3124));

    pub const fn new(bytes_a_second: NonZeroU32) -> Self {
        Self(bytes_a_second)
    }

    pub const fn bytes_a_second(self) -> NonZeroU32 {
        self.0
    }

    pub fn time_for(self, bytes: usize) -> Duration {
        Duration::from_secs(bytes as u64) / self.0.get()
    }

    pub fn bytes_in(self, time: Duration) -> usize {
        time.saturating_mul(self.0.get()).as_secs() as usize
    }
}

pub struct Cable {
    /// The size of the buffer, in bytes.
    buffer: usize,
    /// When all that was written will have been carried.
    clear_at: Mutex<Option<Instant>>,
}

impl Default for Cable {
    fn default() -> Self {
        Self { buffer: KERNEL_BUFFER, clear_at: Mutex::default() }
    }
}

impl Cable {
    /// The one that all outputs to the port with this id share.
    pub fn to(id: &str) -> Arc<Self> {
        Self::with_buffer(id, KERNEL_BUFFER)
    }

    /// As [`Cable::to`], for a device whose buffer holds this many bytes.
    pub fn with_buffer(id: &str, buffer: usize) -> Arc<Self> {
        static CABLES: Registry<String, Cable> = Registry::new();
        CABLES.get(id.into(), || Self { buffer, ..Self::default() })
    }

    /// In bytes.
    pub fn room(&self, rate: Rate, now: Instant) -> usize {
        match self.backlog(now) {
            Duration::ZERO => self.buffer,
            backlog => self.buffer.saturating_sub(rate.bytes_in(backlog) + 1),
        }
    }

    /// What is larger than the buffer fits once that is empty.
    pub fn fits(&self, rate: Rate, bytes: usize, now: Instant) -> bool {
        self.room(rate, now) >= bytes.min(self.buffer)
    }

    /// Returns when these bytes will have been carried.
    pub fn charge(&self, rate: Rate, bytes: usize, now: Instant) -> Instant {
        let mut clear_at = self.clear_at.lock();
        let start = clear_at.map_or(now, |at| at.max(now));
        *clear_at.insert(start + rate.time_for(bytes))
    }

    fn backlog(&self, now: Instant) -> Duration {
        self.clear_at.lock().map_or(Duration::ZERO, |at| at.saturating_duration_since(now))
    }
}
