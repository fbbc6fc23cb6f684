//! Detects dropouts on PipeWire, which never waits for a client: a period that isn't finished in
//! time is lost. The process callback uses this to report lost input and to postpone output.

use std::time::Duration;

/// A client that is overdue for longer than this is taken to be always late, and sends anyway.
const MAX_POSTPONEMENT: Duration = Duration::from_millis(100);

/// Follows one client's periods. The process callback calls both methods once in each period.
#[derive(Default)]
pub struct DropoutDetector {
    /// The frame at which the next period should begin.
    next_frame: Option<u32>,
    /// When the current run of overdue periods began.
    overdue_since: Option<Duration>,
}

impl DropoutDetector {
    /// Whether the client has missed any period just before this one.
    pub fn missed_periods(&mut self, first_frame: u32, frames: u32) -> bool {
        let expected = self.next_frame.replace(first_frame.wrapping_add(frames));
        expected.is_some_and(|expected| expected != first_frame)
    }

    /// Whether output should wait, because this period should already have ended. After a stall,
    /// the server runs the overdue periods back to back, and few of them reach a receiver.
    pub fn should_postpone_output(&mut self, now: Duration, period_end: Duration) -> bool {
        if now < period_end {
            self.overdue_since = None;
            return false;
        }
        let overdue_since = *self.overdue_since.get_or_insert(now);
        now < overdue_since + MAX_POSTPONEMENT
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_jump_in_frames_is_a_gap() {
        let mut dropouts = DropoutDetector::default();
        let periods = [(u32::MAX - 255, 256), (0, 1024), (1024, 256), (1536, 256), (1792, 256)];
        let gaps = periods.map(|(first, frames)| dropouts.missed_periods(first, frames));
        assert_eq!(gaps, [false, false, false, true, false]);
    }

    #[test]
    fn overdue_periods_postpone_output_for_a_limited_time() {
        let (mut dropouts, ms) = (DropoutDetector::default(), Duration::from_millis);
        let periods = [(1, 5), (50, 10), (149, 15), (150, 20), (151, 25), (152, 155), (170, 160)];
        let postponed = periods.map(|(now, end)| dropouts.should_postpone_output(ms(now), ms(end)));
        assert_eq!(postponed, [false, true, true, false, false, false, true]);
    }
}
