//! Converts the timestamps of an input to [`Instant`]s, on Linux and on Windows.
//!
//! midir on ALSA and WinMM both count a message's time from the opening of its port. Neither says
//! exactly when that was, so this module estimates it.

use std::time::{Duration, Instant};

/// The resolution of the timestamps. A timestamp is up to this much too early.
const TICK: Duration = Duration::from_millis(if cfg!(windows) { 16 } else { 1 });
/// The timestamps' clock and ours may drift apart by one part in this many.
const DRIFT_DIVISOR: u32 = 10_000;
/// WinMM's timestamps wrap around after 49 days. A step back of more than this is taken for that.
const WRAP_THRESHOLD: Duration = Duration::from_secs(3600);

/// Estimates the *origin* of one input's timestamps, which is the instant of timestamp zero.
///
/// A message is never read before it arrives, so the time of reading minus the timestamp is an
/// upper bound on the origin. The estimate is the lowest of these bounds. It may also rise slowly,
/// so that it follows the drift between the clocks.
#[derive(Default)]
pub struct TimestampConverter {
    estimate: Option<OriginEstimate>,
}

#[derive(Clone, Copy)]
struct OriginEstimate {
    origin: Instant,
    /// The timestamp of the message that last updated the estimate.
    timestamp: Duration,
}

impl TimestampConverter {
    /// Records that the port has just been opened, which gives the first bound on the origin. It
    /// does nothing if a message has arrived already.
    pub fn record_opening(&mut self, now: Instant) {
        self.estimate.get_or_insert(OriginEstimate { origin: now, timestamp: Duration::ZERO });
    }

    /// Returns the arrival time of a message that is read at `now`. The result is rounded up by
    /// one tick, but is never later than `now`.
    pub fn convert(&mut self, timestamp: Duration, now: Instant) -> Instant {
        let upper_bound = now.checked_sub(timestamp).unwrap_or(now);
        let origin = match self.estimate {
            Some(previous) if timestamp + WRAP_THRESHOLD >= previous.timestamp => {
                let max_drift = timestamp.saturating_sub(previous.timestamp) / DRIFT_DIVISOR;
                upper_bound.min(previous.origin + max_drift)
            }
            _ => upper_bound,
        };
        self.estimate = Some(OriginEstimate { origin, timestamp });
        (origin + timestamp + TICK).min(now)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn messages_that_are_read_late_keep_their_spacing() {
        let (mut converter, opened) = (TimestampConverter::default(), Instant::now());
        converter.record_opening(opened);
        let read = opened + Duration::from_secs(5);
        let times =
            [1000, 1300].map(|ms| converter.convert(Duration::from_millis(ms), read) - opened);
        assert_eq!(times.map(|time| time.as_millis()), [1001, 1301]);
        assert_eq!(converter.convert(Duration::from_secs(6), read), read);
    }
}
