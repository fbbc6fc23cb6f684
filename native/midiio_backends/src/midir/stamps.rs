//! midir's and WinMM's times, which count from a port's opening, as instants.

use std::time::{Duration, Instant};

/// A stamp is up to one tick of its clock early.
const TICK: Duration = Duration::from_millis(if cfg!(windows) { 16 } else { 1 });
/// The two clocks may drift apart by one part in this many.
const DRIFT: u32 = 10_000;

/// No message is read before it has come, so the one that was read soonest shows the zero best.
#[derive(Default)]
pub struct Stamps(Option<(Instant, Duration)>);

impl Stamps {
    pub fn instant(&mut self, stamp: Duration, now: Instant) -> Instant {
        // WinMM's stamps begin again after 49 days.
        self.0.take_if(|(_, last)| stamp + Duration::from_secs(3600) < *last);
        let latest = now.checked_sub(stamp).unwrap_or(now);
        let drifted = |(zero, last): (Instant, Duration)| zero + stamp.saturating_sub(last) / DRIFT;
        let zero = self.0.map_or(latest, drifted).min(latest);
        self.0 = Some((zero, stamp));
        (zero + stamp + TICK).min(now)
    }

    /// Just after the opening.
    pub fn begin(&mut self, now: Instant) {
        self.0.get_or_insert((now, Duration::ZERO));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn messages_that_are_read_late_keep_their_distance() {
        let (mut stamps, opened) = (Stamps::default(), Instant::now());
        stamps.begin(opened);
        let read = opened + Duration::from_secs(5);
        let times = [1000, 1300].map(|ms| stamps.instant(Duration::from_millis(ms), read) - opened);
        assert_eq!(times.map(|time| time.as_millis()), [1001, 1301]);
        assert_eq!(stamps.instant(Duration::from_secs(6), read), read);
    }
}
