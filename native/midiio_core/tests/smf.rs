//! Properties of a song's index, its positions and its size. The Erlang tests check the reader's
//! repairs, and compare them with other programs.
#![allow(clippy::unwrap_used, reason = "a panic fails the test")]

mod support;

use midiio_core::raw_message::ShortMessage;
use midiio_core::smf::{
    self, Division, MAX_EVENTS, MetaEvent, Position, Score, SendableMessage, Song, SongEvent,
    SongFault,
};
use midiio_core::sysex::file::{self, SyxFault};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use support::seeded;

type Track = Vec<(u64, SongEvent<'static>)>;

fn note(status: u8, key: u8) -> SongEvent<'static> {
    let short = ShortMessage::from_slice(&[status, key, 64]).unwrap();
    SongEvent::Message(SendableMessage::Short(short))
}

fn song(format: u16, division: Division, tracks: &[Track]) -> Song {
    let mut song = Song::new(format, division);
    for track in tracks {
        song.start_track().unwrap();
        for &(tick, event) in track {
            song.push(tick, event).unwrap();
        }
    }
    song.sort_tracks();
    song
}

fn division() -> impl Strategy<Value = Division> {
    prop_oneof![
        3 => select(vec![1, 96, 100, 32767]).prop_map(Division::TicksPerQuarter),
        1 => select(vec![24, 29]).prop_map(|frames| Division::Smpte { frames, ticks: 40 }),
    ]
}

fn tracks(tick: impl Strategy<Value = u64>) -> impl Strategy<Value = Vec<Track>> {
    let event = prop_oneof![
        4 => (select(vec![0x80, 0x90]), 0..3u8).prop_map(|(status, key)| note(status, key)),
        1 => (100_000..2_000_000u32)
            .prop_map(|microseconds| SongEvent::Meta(MetaEvent::Tempo { microseconds })),
        1 => (1..8u8, select(vec![2, 4, 8])).prop_map(|(numerator, denominator)| {
            let (clocks, thirty_seconds) = (24, 8);
            let meta = MetaEvent::TimeSignature { numerator, denominator, clocks, thirty_seconds };
            SongEvent::Meta(meta)
        }),
    ];
    vec(vec((tick, event), 0..30), 0..5)
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn the_index_orders_messages_by_tick_and_then_by_track(
        tracks in prop_oneof![tracks(0..8u64), tracks(0..5000u64), tracks(any::<u64>())],
    ) {
        let mut expected = Vec::new();
        for (track, events) in (0..).zip(&tracks) {
            for &(tick, event) in events {
                if let SongEvent::Message(message) = event {
                    expected.push((tick, track, message));
                }
            }
        }
        expected.sort_by_key(|&(tick, ..)| tick);
        let score = Score::new(song(1, Division::TicksPerQuarter(96), &tracks)).unwrap();
        let found = score.messages(0..usize::MAX).map(|it| (it.tick, it.track, it.message));
        prop_assert_eq!(found.collect::<Vec<_>>(), expected);
    }

    #[test]
    fn every_form_of_a_position_leads_to_the_same_place(
        format in 1..=2u16,
        division in division(),
        tracks in tracks(0..2000u64),
        tick in 0..4000u64,
    ) {
        let score = Score::new(song(format, division, &tracks)).unwrap();
        let place = score.locate(Position::Tick(tick)).unwrap();
        let bar = Position::Bar { bar: place.bar, beat: place.beat_in_bar };
        for position in [Position::Time(place.time), Position::Beat(place.beat), bar] {
            prop_assert_eq!(score.locate(position), Some(place), "{:?}", position);
        }
        if let Some(earlier) = place.time.checked_sub(1) {
            prop_assert_eq!(score.locate(Position::Time(earlier)).unwrap().tick, tick - 1);
        }
    }

    #[test]
    fn beats_and_times_convert_exactly_at_ticks_and_in_order_between_them(
        format in 1..=2u16,
        division in division(),
        tracks in tracks(0..2000u64),
        tick in 0..4000u64,
    ) {
        let score = Score::new(song(format, division, &tracks)).unwrap();
        let place = score.locate(Position::Tick(tick)).unwrap();
        prop_assert_eq!(score.beat_at(place.time), place.beat);
        prop_assert_eq!(score.time_at_beat(place.beat), place.time);
        let next = score.time_at(tick + 1);
        let times = [place.time, place.time + 1, place.time.midpoint(next), next - 1, next];
        let beats = times.map(|time| score.beat_at(time));
        prop_assert!(beats.is_sorted() && beats.map(|beat| score.time_at_beat(beat)).is_sorted());
    }

    #[test]
    fn the_next_beats_are_counted_as_positions_are(
        format in 1..=2u16,
        division in division(),
        tracks in tracks(0..2000u64),
        tick in 0..2000u64,
    ) {
        let score = Score::new(song(format, division, &tracks)).unwrap();
        let time = score.time_at(tick);
        let first = score.next_beat(time).unwrap();
        let second = score.next_beat(first.time + 1).unwrap();
        prop_assert!(first.time >= time);
        prop_assert_eq!(score.next_beat(first.time), Some(first));
        let followers = [(first.bar, first.beat_in_bar + 1), (first.bar + 1, 1)];
        prop_assert!(followers.contains(&(second.bar, second.beat_in_bar)));
        let position = Position::Bar { bar: first.bar, beat: first.beat_in_bar.into() };
        prop_assert_eq!(score.locate(position).unwrap().time, first.time);
    }

    #[test]
    fn quantizing_moves_each_note_to_the_nearest_line_and_keeps_its_length(
        starts_and_lengths in vec((0..500u64, 0..200u64), 0..40),
        grid in 1..100u64,
    ) {
        let mut track = Track::new();
        for (key, &(start, length)) in (0..).zip(&starts_and_lengths) {
            track.extend([(start, note(0x90, key)), (start + length, note(0x80, key))]);
        }
        let mut song = song(0, Division::TicksPerQuarter(96), &[track]);
        smf::quantize(&mut song, grid.try_into().unwrap());
        let mut notes = smf::notes(&song);
        notes.sort_by_key(|note| note.key);
        prop_assert_eq!(notes.len(), starts_and_lengths.len());
        for (note, (start, length)) in notes.into_iter().zip(starts_and_lengths) {
            prop_assert_eq!((note.tick % grid, note.length), (0, length));
            prop_assert!(note.tick.abs_diff(start) <= grid / 2);
        }
    }
}

fn tempo(microseconds: u32) -> SongEvent<'static> {
    SongEvent::Meta(MetaEvent::Tempo { microseconds })
}

#[test]
fn a_last_tempo_of_zero_stops_the_time_and_the_beats() {
    let score =
        Score::new(song(0, Division::TicksPerQuarter(96), &[vec![(96, tempo(0))]])).unwrap();
    assert_eq!(score.beat_at(u64::MAX), 1.0);
    assert_eq!(score.time_at_beat(f64::MAX), 500_000_000);
    assert_eq!(score.next_beat(500_000_000).unwrap().beat_in_bar, 2);
    assert_eq!(score.next_beat(500_000_001), None);
    assert_eq!(score.meter_at(u64::MAX).beat_length, 1000);
}

#[test]
fn huge_beats_and_times_saturate() {
    for division in [Division::TicksPerQuarter(1), Division::Smpte { frames: 29, ticks: 255 }] {
        let score = Score::new(song(0, division, &[vec![(u64::MAX, tempo(1))]])).unwrap();
        assert_eq!([-1.0, f64::MAX].map(|beat| score.time_at_beat(beat)), [0, u64::MAX]);
        assert!(score.beat_at(u64::MAX).is_finite());
        assert_eq!(score.meter_at(u64::MAX).next_change, None);
    }
}

const EVENTS: usize = 100_000;

fn large_file() -> Vec<u8> {
    let track: Track = (0..EVENTS as u64 / 10).map(|tick| (tick * 3, note(0x90, 60))).collect();
    smf::write(&song(1, Division::TicksPerQuarter(96), &vec![track; 10])).unwrap()
}

#[test]
fn a_score_keeps_at_most_24_bytes_for_each_event() {
    let (file, mut score) = (large_file(), None);
    let memory = allocation_counter::measure(|| score = Score::read(&file).ok());
    assert_eq!(score.unwrap().0.message_count(), EVENTS);
    assert!(memory.bytes_current as usize <= 24 * EVENTS, "{memory:?}");
}

#[test]
fn a_song_with_too_many_events_is_refused_without_being_kept() {
    let file = large_file();
    assert!(smf::read(&file, MAX_EVENTS).is_ok());
    let memory = allocation_counter::measure(|| {
        assert_eq!(smf::read(&file, 100).unwrap_err().fault, SongFault::SongTooLarge);
    });
    assert!(memory.bytes_max < 4096, "{memory:?}");
}

#[test]
fn a_large_faulty_syx_file_is_refused_without_being_kept() {
    for (byte, fault) in [(0xF0, SyxFault::Unterminated), (b'g', SyxFault::BadHex)] {
        let contents = vec![byte; 1 << 20];
        let memory = allocation_counter::measure(|| {
            let damage = file::parse(&contents).unwrap_err();
            assert_eq!((damage.fault, damage.offset), (fault, 0));
        });
        assert!(memory.bytes_max < 4096, "{memory:?}");
    }
}
