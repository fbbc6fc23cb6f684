//! The tempo, the time signature and the beats of a song, as a player needs them to keep a clock.

use super::score::Score;

/// Beyond this many beats, a float can no longer tell one from the next.
const MAX_BEATS: u64 = 1 << f64::MANTISSA_DIGITS;

/// The tempo and the time signature at some time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Meter {
    /// The nanoseconds of a quarter note. A tempo of zero counts as one microsecond.
    pub beat_length: u64,
    /// The numerator and the denominator, which is 4 for quarter notes.
    pub time_signature: (u8, u32),
    /// The first later time at which the song sets either.
    pub next_change: Option<u64>,
}

/// A whole beat of the time signature. The bar and the beat count from 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BarBeat {
    pub time: u64,
    pub bar: u64,
    pub beat_in_bar: u8,
}

impl Score {
    pub fn meter_at(&self, time: u64) -> Meter {
        let (beat_length, next_tempo) = self.tempo_map.beat_length_and_next_change(time);
        let (section, next) = self.bars.section_and_next(|it| self.time_at(it.tick) <= time);
        let next_signature = next.map(|next| self.time_at(next.tick));
        Meter {
            beat_length,
            time_signature: (section.numerator, section.denominator),
            next_change: next_tempo.into_iter().chain(next_signature).min(),
        }
    }

    /// The first whole beat that is not before `time`. There is none once a last tempo of zero has
    /// stopped the time.
    pub fn next_beat(&self, time: u64) -> Option<BarBeat> {
        let (section, next) = self.bars.section_and_next(|it| self.time_at(it.tick) < time);
        let time_of = |beats| self.time_at_beat(section.quarters_after(beats));

        // A binary search needs no special case for rounding, or for beats that take no time.
        let (mut beats, mut limit) = (0, MAX_BEATS);
        while beats < limit {
            let middle = beats.midpoint(limit);
            if time_of(middle) < time {
                beats = middle + 1;
            } else {
                limit = middle;
            }
        }

        // A time signature begins a new bar, even if that cuts a beat short.
        let (section, beats, beat_time) = match next {
            Some(next) if beats == MAX_BEATS || self.time_at(next.tick) <= time_of(beats) => {
                (next, 0, self.time_at(next.tick))
            }
            _ => (section, beats, time_of(beats)),
        };
        let (bar, beat_in_bar) = section.bar_after(beats);
        (beat_time >= time).then_some(BarBeat { time: beat_time, bar, beat_in_bar })
    }
}
