//! A song in nanoseconds. Times are worked out in whole numbers, so no error adds up.

use super::meta::Meta;
use super::song::{Division, Event, Song, Track};
use crate::framer::{Frame, Framer};
use crate::status::SYSEX_START;
use crate::wire::Wire;

/// Microseconds for a quarter note, until a song says otherwise.
const FIRST_TEMPO: u32 = 500_000;

#[derive(Debug, PartialEq, Eq)]
pub struct Moment {
    pub time: u64,
    /// Counts from 0.
    pub track: usize,
    pub wire: Wire,
}

#[derive(Debug, Default)]
pub struct Timeline {
    /// Equal ticks keep the tracks' order. A SysEx in parts stands at its last.
    pub moments: Vec<Moment>,
    /// The tick, the time and the tempo of each change, the first at tick 0.
    pub tempos: Vec<(u64, u64, u32)>,
    pub duration: u64,
}

impl Timeline {
    /// The tracks must be in the order of their ticks. Those of format 2 follow each other.
    pub fn of(song: &Song) -> Self {
        let mut timeline = Self::default();
        let together = if song.format == 2 { 1 } else { song.tracks.len().max(1) };
        for (group, tracks) in song.tracks.chunks(together).enumerate() {
            timeline.append(song.division, group, tracks);
        }
        timeline
    }

    fn append(&mut self, division: Division, first: usize, tracks: &[Track]) {
        let numbered = tracks.iter().enumerate().flat_map(|(number, track)| {
            track.iter().map(move |(tick, event)| (*tick, number, event))
        });
        let mut events: Vec<_> = numbered.collect();
        events.sort_by_key(|&(tick, ..)| tick);
        let mut framers: Vec<_> = tracks.iter().map(|_| Framer::new(usize::MAX)).collect();
        let (start, mut tempo, mut last, mut elapsed) = (self.duration, FIRST_TEMPO, 0, 0u128);
        self.set_tempo(0, tempo);
        for (tick, number, event) in events {
            let (nanoseconds, ticks) = tick_length(division, tempo);
            if tick > last {
                elapsed += u128::from(tick - last) * nanoseconds;
                (last, self.duration) =
                    (tick, start.saturating_add((elapsed / ticks).try_into().unwrap_or(u64::MAX)));
            }
            let (time, track) = (self.duration, first + number);
            let mut keep = |frame: Frame| {
                self.moments.extend(frame.ok().map(|wire| Moment { time, track, wire }))
            };
            match (event, framers.get_mut(number)) {
                (Event::Message(wire), _) => keep(Ok(wire.clone())),
                (Event::SysExStart(part), Some(framer)) => {
                    [&[SYSEX_START], *part].iter().for_each(|bytes| framer.feed(bytes, &mut keep))
                }
                (Event::Escape(bytes), Some(framer)) => framer.feed(bytes, &mut keep),
                (&Event::Meta(Meta::Tempo { microseconds }), _) => {
                    tempo = microseconds;
                    self.set_tempo(tick, tempo);
                }
                _ => {}
            }
        }
    }

    fn set_tempo(&mut self, tick: u64, tempo: u32) {
        self.tempos.pop_if(|&mut (last, time, _)| (last, time) == (tick, self.duration));
        self.tempos.push((tick, self.duration, tempo));
    }
}

/// So many nanoseconds for so many ticks.
fn tick_length(division: Division, tempo: u32) -> (u128, u128) {
    let (nanoseconds, ticks) = match division {
        Division::TicksPerQuarter(ticks) => (u128::from(tempo) * 1000, ticks.into()),
        Division::Smpte { frames: 29, ticks } => (1_001_000_000, 30 * u128::from(ticks)),
        Division::Smpte { frames, ticks } => {
            (1_000_000_000, u128::from(frames) * u128::from(ticks))
        }
    };
    (nanoseconds, u128::max(ticks, 1))
}
