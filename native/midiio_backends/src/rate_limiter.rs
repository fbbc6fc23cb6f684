//! Rate limiting for devices whose free buffer space can't be read.
//!
//! Such a device loses data without any error when its buffer overflows. So the buffer is modelled:
//! each write fills it, and it empties at an assumed [`ByteRate`].

use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::registry::WeakRegistry;

/// How much of a device's buffer in the kernel may be filled. The buffer holds 4 KiB.
const KERNEL_BUFFER: usize = 3072;
/// A DIN cable carries 31,250 bits a second, and each byte takes ten bits.
const DIN_BYTES_PER_SECOND: NonZeroU32 = NonZeroU32::new(3125).unwrap();

/// A transfer rate, in bytes a second.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ByteRate(NonZeroU32);

impl ByteRate {
    /// The rate of a five-pin DIN cable, the original MIDI connection.
    pub const DIN: Self = Self(DIN_BYTES_PER_SECOND);

    pub const fn new(bytes_per_second: NonZeroU32) -> Self {
        Self(bytes_per_second)
    }

    pub const fn bytes_per_second(self) -> NonZeroU32 {
        self.0
    }

    /// How long it takes to transfer this many bytes.
    pub fn time_for(self, bytes: usize) -> Duration {
        Duration::from_secs(bytes as u64) / self.0.get()
    }

    /// How many whole bytes are transferred in this time.
    pub fn bytes_in(self, time: Duration) -> usize {
        time.saturating_mul(self.0.get()).as_secs() as usize
    }
}

/// A leaky-bucket model of one device's buffer.
///
/// Ask [`RateLimiter::fits`] or [`RateLimiter::free_space`] before a write, and call
/// [`RateLimiter::charge`] with what was written. All outputs to a device share one limiter,
/// because they fill the same buffer. Each call brings the rate, since that is an output's option.
pub struct RateLimiter {
    /// The size of the buffer, in bytes.
    buffer: usize,
    /// When the buffer will be empty. It is `None` before the first write.
    empty_at: Mutex<Option<Instant>>,
}

impl Default for RateLimiter {
    fn default() -> Self {
        Self { buffer: KERNEL_BUFFER, empty_at: Mutex::default() }
    }
}

impl RateLimiter {
    /// The limiter that all outputs to the port with this id share.
    pub fn for_port(id: &str) -> Arc<Self> {
        Self::with_buffer(id, KERNEL_BUFFER)
    }

    /// As [`RateLimiter::for_port`], for a device whose buffer holds this many bytes.
    pub fn with_buffer(id: &str, buffer: usize) -> Arc<Self> {
        static LIMITERS: WeakRegistry<String, RateLimiter> = WeakRegistry::new();
        LIMITERS.get_or_create(id.into(), || Self { buffer, ..Self::default() })
    }

    /// How many bytes can be written at the time `now` without an overflow.
    pub fn free_space(&self, rate: ByteRate, now: Instant) -> usize {
        match self.backlog(now) {
            Duration::ZERO => self.buffer,
            // `bytes_in` rounds down, and a byte that has left only in part still takes its place.
            backlog => self.buffer.saturating_sub(rate.bytes_in(backlog) + 1),
        }
    }

    /// Whether `bytes` may be written. A piece larger than the whole buffer fits once that is
    /// empty, since it could never be sent otherwise.
    pub fn fits(&self, rate: ByteRate, bytes: usize, now: Instant) -> bool {
        self.free_space(rate, now) >= bytes.min(self.buffer)
    }

    /// Records a write, and returns the time when its bytes will have left the buffer.
    pub fn charge(&self, rate: ByteRate, bytes: usize, now: Instant) -> Instant {
        let mut empty_at = self.empty_at.lock();
        let start = empty_at.map_or(now, |at| at.max(now));
        *empty_at.insert(start + rate.time_for(bytes))
    }

    fn backlog(&self, now: Instant) -> Duration {
        self.empty_at.lock().map_or(Duration::ZERO, |at| at.saturating_duration_since(now))
    }
}
