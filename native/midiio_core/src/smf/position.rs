//! The ways to name a point in a song, and the conversions between them.

use super::score::Score;

/// A beat is a float, so one that is this close to a tick, in ticks, is taken to mean that tick.
const TICK_TOLERANCE: f64 = 1e-4;

/// A point in a song, as a user gives it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Position<'a> {
    /// Nanoseconds from the start.
    Time(u64),
    Tick(u64),
    /// Quarter notes from the start.
    Beat(f64),
    /// Both count from 1. The beat has the length that the time signature's denominator gives.
    Bar {
        bar: u64,
        beat: f64,
    },
    /// The first marker with exactly this text.
    Marker(&'a [u8]),
}

/// One point in a song, in all the units of [`Position`].
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Location {
    pub time: u64,
    /// The last tick that is not after the point.
    pub tick: u64,
    pub beat: f64,
    pub bar: u64,
    pub beat_in_bar: f64,
    /// The length of a quarter note at this point.
    pub tempo_microseconds: u32,
}

impl Score {
    /// Returns `None` for a marker that the song lacks, or a beat that its bar lacks. Beyond the
    /// song's end, the last tempo and the last time signature go on.
    pub fn locate(&self, position: Position) -> Option<Location> {
        match position {
            Position::Time(time) => Some(self.locate_time(time)),
            Position::Tick(tick) => Some(self.locate_tick(tick, 0.0)),
            Position::Beat(beat) => Some(self.locate_beat(beat)),
            Position::Bar { bar, beat } => {
                Some(self.locate_beat(self.bars.quarters_at(bar, beat)?))
            }
            Position::Marker(text) => Some(self.locate_tick(self.marker_tick(text)?, 0.0)),
        }
    }

    /// The quarter notes from the start of the song to the time.
    pub fn beat_at(&self, time: u64) -> f64 {
        self.locate_time(time).beat
    }

    /// The inverse of [`Score::beat_at`]. A beat before the start is at time 0.
    pub fn time_at_beat(&self, beat: f64) -> u64 {
        self.locate_beat(beat.max(0.0)).time
    }

    fn locate_time(&self, time: u64) -> Location {
        let tick = self.tempo_map.tick_at_time(time);
        let (tick_time, tick_length) = self.tick_time_and_length(tick);
        let fraction = match tick_length {
            0 => 0.0,
            _ => time.saturating_sub(tick_time) as f64 / tick_length as f64,
        };
        Location { time, ..self.locate_tick(tick, fraction) }
    }

    fn locate_beat(&self, beat: f64) -> Location {
        let exact_tick = self.tempo_map.tick_at_beat(beat);
        if (exact_tick - exact_tick.round()).abs() < TICK_TOLERANCE {
            self.locate_tick(exact_tick.round() as u64, 0.0)
        } else {
            self.locate_tick(exact_tick as u64, exact_tick.fract())
        }
    }

    /// Locates the point that lies `fraction` of the way from the tick to the next.
    fn locate_tick(&self, tick: u64, fraction: f64) -> Location {
        let (tick_time, tick_length) = self.tick_time_and_length(tick);
        let tick_beat = self.tempo_map.beat_at(tick);
        let beats_per_tick = self.tempo_map.beat_at(tick.saturating_add(1)) - tick_beat;
        let beat = tick_beat + fraction * beats_per_tick;
        let (bar, beat_in_bar) = self.bars.bar_at(beat);
        Location {
            time: tick_time.saturating_add((fraction * tick_length as f64) as u64),
            tick,
            beat,
            bar,
            beat_in_bar,
            tempo_microseconds: self.tempo_map.tempo_at(tick),
        }
    }

    fn tick_time_and_length(&self, tick: u64) -> (u64, u64) {
        let time = self.tempo_map.time_at(tick);
        (time, self.tempo_map.time_at(tick.saturating_add(1)).saturating_sub(time))
    }
}
