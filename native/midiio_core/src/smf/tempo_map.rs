//! Converts between ticks, nanoseconds and beats. A beat here is always a quarter note.
//!
//! Times are worked out in whole numbers, and the remainder is carried across each change of tempo,
//! so that no rounding error adds up over a song.

use super::song::Division;

/// The microseconds of a quarter note until a song sets a tempo. This is 120 beats a minute.
const DEFAULT_TEMPO: u32 = 500_000;
const NANOSECONDS_PER_SECOND: u64 = 1_000_000_000;
const NANOSECONDS_PER_MICROSECOND: u64 = 1000;

/// A tempo, and the point of the song from which it holds.
#[derive(Clone, Copy, Debug)]
pub struct TempoChange {
    /// The tick within its track. It differs from `tick` only in format 2.
    pub track_tick: u64,
    /// Nanoseconds from the start of the song, rounded down.
    pub time: u64,
    /// The length of a quarter note.
    pub microseconds: u32,
    /// The tick counted from the start of the song.
    tick: u64,
    /// What rounding took from `time`, as a numerator over the denominator of a tick's length.
    remainder: u32,
    beat: f64,
}

impl TempoChange {
    /// The nanoseconds of a quarter note. This is never zero, so that it can be a divisor.
    fn beat_length(&self) -> u64 {
        u64::from(self.microseconds.max(1)) * NANOSECONDS_PER_MICROSECOND
    }
}

/// All changes of tempo in a song. Add them in the order of their ticks.
#[derive(Debug)]
pub(super) struct TempoMap {
    division: Division,
    /// It is never empty, and the first change is at tick 0.
    changes: Vec<TempoChange>,
}

impl TempoMap {
    const START: TempoChange = TempoChange {
        track_tick: 0,
        time: 0,
        microseconds: DEFAULT_TEMPO,
        tick: 0,
        remainder: 0,
        beat: 0.0,
    };

    pub fn new(division: Division) -> Self {
        Self { division, changes: vec![Self::START] }
    }

    pub fn changes(&self) -> Vec<TempoChange> {
        // After a tempo of zero, a track of format 2 can start at the time of the one before it.
        let mut changes: Vec<TempoChange> = Vec::new();
        for &change in &self.changes {
            changes.pop_if(|last| (last.track_tick, last.time) == (change.track_tick, change.time));
            changes.push(change);
        }
        changes
    }

    pub fn set_tempo(&mut self, tick: u64, track_tick: u64, microseconds: u32) {
        let (time, remainder) = self.exact_time(tick);
        let beat = self.beat_at(tick);
        self.changes.pop_if(|last| (last.tick, last.track_tick) == (tick, track_tick));
        self.changes.push(TempoChange { track_tick, time, microseconds, tick, remainder, beat });
    }

    /// Begins a track of format 2, which is timed as if it were a song of its own.
    pub fn restart(&mut self, tick: u64) {
        self.set_tempo(tick, 0, DEFAULT_TEMPO);
        if let Some(change) = self.changes.last_mut() {
            change.remainder = 0;
        }
    }

    /// The microseconds of a quarter note at the tick.
    pub fn tempo_at(&self, tick: u64) -> u32 {
        self.last_change(|change| change.tick <= tick).microseconds
    }

    /// The nanoseconds of a quarter note at the time, and the time of the next tempo after it.
    pub fn beat_length_and_next_change(&self, time: u64) -> (u64, Option<u64>) {
        let next = self.changes.get(self.changes.partition_point(|change| change.time <= time));
        (self.last_change(|change| change.time <= time).beat_length(), next.map(|next| next.time))
    }

    pub fn time_at(&self, tick: u64) -> u64 {
        self.exact_time(tick).0
    }

    /// The last tick whose time is not after `time`.
    pub fn tick_at_time(&self, time: u64) -> u64 {
        let change = self.last_change(|change| change.time <= time);
        let (numerator, denominator) = self.tick_length(change.microseconds);
        // Times are rounded down, so this looks for the last tick before `time + 1`.
        let span = (u128::from(time - change.time) + 1) * u128::from(denominator);
        let ticks = (span - u128::from(change.remainder) - 1).checked_div(numerator.into());
        change.tick.saturating_add(ticks.unwrap_or(0).try_into().unwrap_or(u64::MAX))
    }

    pub fn beat_at(&self, tick: u64) -> f64 {
        match self.division {
            Division::TicksPerQuarter(ticks) => tick as f64 / f64::from(ticks),
            Division::Smpte { .. } => {
                let change = self.last_change(|change| change.tick <= tick);
                change.beat + (tick - change.tick) as f64 / self.ticks_per_beat(change)
            }
        }
    }

    /// The inverse of [`TempoMap::beat_at`]. The result may lie between two ticks.
    pub fn tick_at_beat(&self, beat: f64) -> f64 {
        match self.division {
            Division::TicksPerQuarter(ticks) => beat * f64::from(ticks),
            Division::Smpte { .. } => {
                let change = self.last_change(|change| change.beat <= beat);
                change.tick as f64 + (beat - change.beat) * self.ticks_per_beat(change)
            }
        }
    }

    /// The tick's time, rounded down, and the remainder.
    fn exact_time(&self, tick: u64) -> (u64, u32) {
        let change = self.last_change(|change| change.tick <= tick);
        let (numerator, denominator) = self.tick_length(change.microseconds);
        let span =
            u128::from(tick - change.tick) * u128::from(numerator) + u128::from(change.remainder);
        let nanoseconds = (span / u128::from(denominator)).try_into().unwrap_or(u64::MAX);
        (change.time.saturating_add(nanoseconds), (span % u128::from(denominator)) as u32)
    }

    fn last_change(&self, is_reached: impl Fn(&TempoChange) -> bool) -> &TempoChange {
        let reached = self.changes.partition_point(is_reached);
        self.changes.get(reached.saturating_sub(1)).unwrap_or(&Self::START)
    }

    fn ticks_per_beat(&self, change: &TempoChange) -> f64 {
        let (numerator, denominator) = self.tick_length(change.microseconds);
        change.beat_length() as f64 * f64::from(denominator) / numerator as f64
    }

    /// The nanoseconds of one tick, as a numerator and a denominator that is not zero.
    fn tick_length(&self, microseconds: u32) -> (u64, u32) {
        let (numerator, denominator) = match self.division {
            Division::TicksPerQuarter(ticks) => {
                (u64::from(microseconds) * NANOSECONDS_PER_MICROSECOND, ticks.into())
            }
            // At 29.97 frames a second, 30 frames take 1.001 seconds.
            Division::Smpte { frames: 29, ticks } => (1_001_000_000, 30 * u32::from(ticks)),
            Division::Smpte { frames, ticks } => {
                (NANOSECONDS_PER_SECOND, u32::from(frames) * u32::from(ticks))
            }
        };
        (numerator, denominator.max(1))
    }
}
