//! PipeWire waits for no client: a period that isn't finished in time is lost.

use std::time::Duration;

/// A client that is overdue for longer is always so, and must send all the same.
const LONGEST_HOLD: Duration = Duration::from_millis(100);

#[derive(Default)]
pub struct Dropouts {
    next_frame: Option<u32>,
    overdue_since: Option<Duration>,
}

impl Dropouts {
    /// Whether periods have passed unseen before this one.
    pub fn follows_gap(&mut self, first_frame: u32, frames: u32) -> bool {
        let expected = self.next_frame.replace(first_frame.wrapping_add(frames));
        expected.is_some_and(|expected| expected != first_frame)
    }

    /// Whether output should wait for a later period than the one that lasts until `end`. After a
    /// stall the server runs the periods that it owes back to back, and few reach a receiver.
    pub fn holds_output(&mut self, now: Duration, end: Duration) -> bool {
        self.overdue_since = (now >= end).then(|| self.overdue_since.unwrap_or(now));
        self.overdue_since.is_some_and(|since| now < since + LONGEST_HOLD)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_jump_in_frames_is_a_gap() {
        let mut dropouts = Dropouts::default();
        let periods = [(u32::MAX - 255, 256), (0, 1024), (1024, 256), (1536, 256), (1792, 256)];
        let gaps = periods.map(|(first, frames)| dropouts.follows_gap(first, frames));
        assert_eq!(gaps, [false, false, false, true, false]);
    }

    #[test]
    fn output_waits_for_a_timely_period_but_not_for_good() {
        let (mut dropouts, ms) = (Dropouts::default(), Duration::from_millis);
        let periods = [(1, 5), (50, 10), (149, 15), (150, 20), (151, 25), (152, 155), (170, 160)];
        let held = periods.map(|(now, end)| dropouts.holds_output(ms(now), ms(end)));
        assert_eq!(held, [false, true, true, false, false, false, true]);
    }
}
