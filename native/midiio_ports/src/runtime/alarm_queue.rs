//! The fine timer's record of which alarms are set.
//!
//! It has no thread or clock of its own, so the tests of outputs use it on simulated time too.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

/// The offset between the clocks jitters, so one deadline gives slightly different times. An alarm
/// is moved only if it is set at least this much too late, since moving it wakes the timer's
/// thread.
pub(crate) const TOLERANCE: Duration = Duration::from_micros(5);

/// Alarms in order of time, with at most one for each id.
///
/// This is the only place that knows whether an alarm is set. An output never remembers that it
/// has set one, because the alarm may have rung since.
pub(crate) struct AlarmQueue<T> {
    by_time: BTreeMap<(Instant, u64), T>,
    by_id: BTreeMap<u64, Instant>,
}

impl<T> AlarmQueue<T> {
    pub const fn new() -> Self {
        Self { by_time: BTreeMap::new(), by_id: BTreeMap::new() }
    }

    /// Sets an alarm, unless it is set early enough already. Returns whether it became the first.
    pub fn set(&mut self, id: u64, time: Instant, target: T) -> bool {
        if let Some(&old_time) = self.by_id.get(&id) {
            if old_time <= time + TOLERANCE {
                return false;
            }
            self.by_time.remove(&(old_time, id));
        }
        self.by_id.insert(id, time);
        self.by_time.insert((time, id), target);
        self.first_time() == Some(time)
    }

    pub fn first_time(&self) -> Option<Instant> {
        self.by_time.first_key_value().map(|((time, _), _)| *time)
    }

    /// Removes the first alarm if its time has come, and returns its target.
    pub fn pop_due(&mut self, now: Instant) -> Option<T> {
        let first = self.by_time.first_entry().filter(|first| first.key().0 <= now)?;
        let ((_, id), target) = first.remove_entry();
        self.by_id.remove(&id);
        Some(target)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_alarm_only_moves_earlier_and_rings_once() {
        let start = Instant::now();
        let at = |micros| start + Duration::from_micros(micros);
        let mut alarms = AlarmQueue::new();
        assert!(alarms.set(1, at(100), 'a'));
        assert!(!alarms.set(2, at(200), 'b'));
        assert!(!alarms.set(1, at(300), 'a'));
        assert!(!alarms.set(1, at(95), 'a'));
        assert!(alarms.set(2, at(50), 'b'));
        assert_eq!(alarms.pop_due(at(49)), None);
        assert_eq!([(); 3].map(|()| alarms.pop_due(at(100))), [Some('b'), Some('a'), None]);
        assert_eq!(alarms.first_time(), None);
        assert!(alarms.set(1, at(100), 'a'), "an alarm that has rung can be set for the same time");
    }
}
