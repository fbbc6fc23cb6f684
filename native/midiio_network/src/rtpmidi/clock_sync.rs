//! Compares our clock with a peer's, and decides when to do so again.
//!
//! An exchange has three packets. One end sends its time, the other adds its own, and the first
//! adds its time again. The middle time is then taken to lie halfway between the other two, which
//! is wrong by at most half the round trip. Either end may start an exchange.

use std::time::{Duration, Instant};

const TICK: Duration = Duration::from_micros(100);
/// The first exchanges follow each other quickly, so that one of them has a short round trip.
const QUICK_EXCHANGES: u32 = 4;
const QUICK_INTERVAL: Duration = Duration::from_millis(50);
const STEADY_INTERVAL: Duration = Duration::from_secs(10);
const RETRY_INTERVAL: Duration = Duration::from_millis(400);
/// After this many attempts in a row, which take 8 s, the peer counts as not answering.
const MAX_ATTEMPTS: u32 = 20;
/// An exchange that claims to have taken longer than this is ignored.
const MAX_ROUND_TRIP: Duration = Duration::from_secs(5);
/// Two clocks are assumed to drift apart by at most one part in this many.
const DRIFT_DIVISOR: u32 = 10_000;
/// A timestamp that is further than this from the time of arrival is not believed.
const MAX_SKEW: Duration = Duration::from_secs(2);

/// The length of this many ticks.
pub(super) fn ticks_to_time(ticks: u32) -> Duration {
    TICK * ticks
}

/// Our own clock, which counts ticks of 100 µs.
#[derive(Clone, Copy)]
pub(super) struct SessionClock {
    pub origin: Instant,
    pub ticks_at_origin: u64,
}

impl SessionClock {
    pub fn ticks(self, now: Instant) -> u64 {
        let elapsed = now.saturating_duration_since(self.origin);
        self.ticks_at_origin + (elapsed.as_micros() / TICK.as_micros()) as u64
    }

    /// When the tick that is running at `now` began.
    fn tick_start(self, now: Instant) -> Instant {
        let ticks = self.ticks(now) - self.ticks_at_origin;
        self.origin + Duration::from_micros(ticks * TICK.as_micros() as u64)
    }
}

/// The result of one exchange.
#[derive(Clone, Copy)]
struct ClockOffset {
    /// The peer's ticks minus ours. It wraps, as RTP timestamps do.
    ticks: u32,
    round_trip: Duration,
    measured_at: Instant,
}

impl ClockOffset {
    /// How wrong the offset may be by now.
    fn uncertainty(self, now: Instant) -> Duration {
        let age = now.saturating_duration_since(self.measured_at);
        self.round_trip / 2 + TICK + age / DRIFT_DIVISOR
    }
}

/// The clock synchronisation of one session.
pub(super) struct ClockSync {
    pub clock: SessionClock,
    /// The offset with the least uncertainty.
    offset: Option<ClockOffset>,
    next_attempt_at: Instant,
    last_attempt_at: Option<Instant>,
    /// How many exchanges we have started since the last one that was answered.
    unanswered: u32,
    /// How many of our exchanges have been answered in the whole session.
    answered: u32,
}

impl ClockSync {
    pub const fn new(clock: SessionClock, first_attempt_at: Instant) -> Self {
        Self {
            clock,
            offset: None,
            next_attempt_at: first_attempt_at,
            last_attempt_at: None,
            unanswered: 0,
            answered: 0,
        }
    }

    pub const fn next_attempt_at(&self) -> Instant {
        self.next_attempt_at
    }

    pub const fn has_been_answered(&self) -> bool {
        self.answered > 0
    }

    pub const fn is_waiting_for_answer(&self) -> bool {
        self.unanswered > 0
    }

    /// Whether the exchange in progress is a repetition of one that got no answer.
    pub const fn is_retrying(&self) -> bool {
        self.unanswered > 1
    }

    /// Whether the peer has left all recent attempts unanswered.
    pub const fn is_unanswered(&self) -> bool {
        self.unanswered > MAX_ATTEMPTS
    }

    /// Starts an exchange, and returns the times of its first packet.
    pub fn start_exchange(&mut self, now: Instant) -> [u64; 3] {
        self.unanswered = self.unanswered.saturating_add(1);
        self.last_attempt_at = Some(now);
        // A peer that used to answer is about to be taken for dead, so it gets every chance.
        let never_answers = self.is_unanswered() && !self.has_been_answered();
        self.next_attempt_at = now + if never_answers { STEADY_INTERVAL } else { RETRY_INTERVAL };
        [self.clock.ticks(now), 0, 0]
    }

    /// Takes the peer's answer to an exchange that we started. Returns the round trip, or `None`
    /// if the times can't be right.
    pub fn finish_own_exchange(
        &mut self,
        ours: u64,
        theirs: u64,
        now: Instant,
    ) -> Option<Duration> {
        let ticks = elapsed_ticks(ours, self.clock.ticks(now))?;
        let round_trip = match self.last_attempt_at {
            // This is more precise than whole ticks.
            Some(at) if self.clock.ticks(at) == ours => now.saturating_duration_since(at),
            _ => ticks_to_time(ticks),
        };
        let our_middle = (ours as u32).wrapping_add(ticks / 2);
        self.consider((theirs as u32).wrapping_sub(our_middle), round_trip, now);
        self.unanswered = 0;
        self.answered = self.answered.saturating_add(1);
        self.next_attempt_at =
            now + if self.answered < QUICK_EXCHANGES { QUICK_INTERVAL } else { STEADY_INTERVAL };
        Some(round_trip)
    }

    /// Takes the last packet of an exchange that the peer started.
    pub fn finish_peers_exchange(&mut self, [first, ours, last]: [u64; 3], now: Instant) {
        let is_our_time = elapsed_ticks(ours, self.clock.ticks(now)).is_some();
        if is_our_time && let Some(ticks) = elapsed_ticks(first, last) {
            let their_middle = (first as u32).wrapping_add(ticks / 2);
            self.consider(their_middle.wrapping_sub(ours as u32), ticks_to_time(ticks), now);
        }
    }

    /// Adopts a new offset if it is more certain than the old one, or if it contradicts that,
    /// which means that a clock has jumped.
    fn consider(&mut self, ticks: u32, round_trip: Duration, now: Instant) {
        let new = ClockOffset { ticks, round_trip, measured_at: now };
        let is_better = |old: ClockOffset| {
            let change = ticks_to_time((ticks.wrapping_sub(old.ticks) as i32).unsigned_abs());
            new.uncertainty(now) <= old.uncertainty(now)
                || change > new.uncertainty(now) + old.uncertainty(now)
        };
        if self.offset.is_none_or(is_better) {
            self.offset = Some(new);
        }
    }

    /// Converts the timestamp of a packet that arrives `now`. The result is `now` before the first
    /// exchange, and for a timestamp that can't be believed.
    pub fn time_of(&self, timestamp: u32, now: Instant) -> Instant {
        let Some(offset) = self.offset else { return now };
        let our_timestamp = timestamp.wrapping_sub(offset.ticks);
        let ticks_ahead = our_timestamp.wrapping_sub(self.clock.ticks(now) as u32) as i32;
        let distance = ticks_to_time(ticks_ahead.unsigned_abs());
        if distance > MAX_SKEW {
            now
        } else if ticks_ahead <= 0 {
            self.clock.tick_start(now).checked_sub(distance).unwrap_or(now)
        } else if distance <= offset.uncertainty(now) {
            // A peer may send ahead of time, but this little is more likely the offset's error.
            now
        } else {
            self.clock.tick_start(now) + distance
        }
    }
}

/// The ticks between two times of one clock, unless that is too long for a round trip. Only the low
/// 32 bits count, because some peers have no more.
fn elapsed_ticks(earlier: u64, later: u64) -> Option<u32> {
    let ticks = (later as u32).wrapping_sub(earlier as u32);
    (ticks_to_time(ticks) <= MAX_ROUND_TRIP).then_some(ticks)
}
