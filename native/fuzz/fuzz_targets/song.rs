//! Reads any bytes as a song. A song that is read must be playable, have positions, have chases
//! that checkpoints don't change, and be written so that it reads back the same.
#![no_main]

use std::num::NonZeroU64;

use midiio_core::chase::{Chaser, Checkpoints, SynthHistory};
use midiio_core::raw_message::RawMessage;
use midiio_core::smf::{self, MAX_EVENTS, Position, Score, Selection, Selector, Song};
use midiio_core::sounding::SoundingNotes;

/// A header for one track, and the type of that track's chunk.
const HEADER: &[u8] = b"MThd\0\0\0\x06\0\x01\0\x01\0\x60MTrk";

fn check(file: &[u8]) {
    match smf::read(file, MAX_EVENTS) {
        Ok((mut song, warnings)) => {
            assert!(warnings.iter().all(|warning| warning.offset <= file.len()));
            check_written(&song, !warnings.is_empty());
            check_score(&Score::new(song.clone()).unwrap());
            let note_count = smf::notes(&song).len();
            smf::quantize(&mut song, NonZeroU64::new(24).unwrap());
            assert_eq!(smf::notes(&song).len(), note_count);
        }
        Err(damage) => assert!(damage.offset <= file.len()),
    }
}

fn check_written(song: &Song, was_repaired: bool) {
    match smf::write(song) {
        Ok(file) => {
            let (again, _) = smf::read(&file, MAX_EVENTS).unwrap();
            assert_eq!(again.track_count(), song.track_count());
            assert!((0..song.track_count()).all(|track| again.track(track).eq(song.track(track))));
            assert_eq!((again.division, &again.other_chunks), (song.division, &song.other_chunks));
            assert!(again.format == song.format || (song.format == 0 && song.track_count() != 1));
        }
        // An event that was left out can leave a longer pause than a file can hold.
        Err(error) => assert!(error.field.contains("ticks") && was_repaired),
    }
}

fn check_score(score: &Score) {
    let count = score.message_count();
    assert!(score.messages(0..count).map(|next| score.time_at(next.tick)).is_sorted());
    assert!(score.messages(0..count).all(|next| RawMessage::check(&next.message).is_ok()));
    for position in [Position::Time(score.duration()), Position::Bar { bar: 3, beat: 1.0 }] {
        if let Some(location) = score.locate(position) {
            assert!(location.beat.is_finite() && location.beat_in_bar.is_finite());
        }
    }
    let time = score.duration() / 2;
    assert!(score.beat_at(time).is_finite() && score.beat_at(time) <= score.beat_at(time + 1));
    assert!(score.next_beat(time).is_none_or(|beat| beat.time >= time));
    assert!(score.meter_at(time).next_change.is_none_or(|change| change > time));
    check_chases(score);
}

fn check_chases(score: &Score) {
    let (end, index) = (score.message_count(), score.message_count() * 3 / 4);
    let checkpoints = &Checkpoints::with_interval(score, 1 + end / 16);
    let (none, followed) = (Checkpoints::default(), SoundingNotes::with_controllers());
    let all = Selection::default();
    let some = Selection::routed(&[(Selector::Port(1), 1), (Selector::Track(1), 1)], 0);
    for (selection, other) in [(&all, &some), (&some, &all)] {
        let quick = Chaser { score, checkpoints, selection };
        let scan = Chaser { checkpoints: &none, ..quick };
        for history in [SynthHistory::UpTo(end), SynthHistory::Unknown] {
            let chase = quick.seek(index, history);
            assert!(chase.settings.iter().all(|message| RawMessage::check(message).is_ok()));
            assert_eq!(chase, scan.seek(index, history));
        }
        assert_eq!(quick.loop_turn(index..end, index), scan.loop_turn(index..end, index));
        assert_eq!(quick.unmute(other, index), scan.unmute(other, index));
        assert_eq!(quick.held_notes(None, index, 0), scan.held_notes(None, index, 0));
        assert_eq!(quick.releases(None, index, &followed), scan.releases(None, index, &followed));
    }
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    check(bytes);
    check(&[HEADER, &(bytes.len() as u32).to_be_bytes(), bytes].concat());
});
