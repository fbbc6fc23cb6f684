//! The time by which an engine must next be polled.
//!
//! An engine computes its deadline from its state. The driver compares the deadlines before and
//! after each event, and arranges an earlier poll if the event has brought the deadline forward.

use std::time::{Duration, Instant};

/// The variants are in order of time, so the smaller of two deadlines is the earlier one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Deadline {
    Immediately,
    At(Instant),
    Never,
}

impl Deadline {
    /// The same as `<`, but quicker in the usual case of an idle port.
    #[inline(always)]
    pub fn is_before(self, other: Self) -> bool {
        !matches!(self, Self::Never) && self < other
    }

    /// The time that is left, or `None` if there is no deadline.
    pub fn time_left(self, now: Instant) -> Option<Duration> {
        match self {
            Self::Immediately => Some(Duration::ZERO),
            Self::At(time) => Some(time.saturating_duration_since(now)),
            Self::Never => None,
        }
    }
}

impl From<Option<Instant>> for Deadline {
    fn from(time: Option<Instant>) -> Self {
        time.map_or(Self::Never, Self::At)
    }
}
