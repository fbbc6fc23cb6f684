//! Reads any bytes as a song. A song that is read must be playable, have positions and a chase, and
//! be written so that it reads back the same.
#![no_main]

use std::num::NonZeroU64;
use std::sync::Arc;

use midiio_core::chase::{self, SynthHistory};
use midiio_core::raw_message::RawMessage;
use midiio_core::smf::{self, MAX_EVENTS, Position, Score, Selection, Song};

/// A header for one track, and the type of that track's chunk.
const HEADER: &[u8] = b"MThd\0\0\0\x06\0\x01\0\x01\0\x60MTrk";

fn check(file: &[u8]) {
    match smf::read(file, MAX_EVENTS) {
        Ok((mut song, warnings)) => {
            assert!(warnings.iter().all(|warning| warning.offset <= file.len()));
            check_written(&song, !warnings.is_empty());
            check_score(Score::new(song.clone()).unwrap());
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

fn check_score(score: Score) {
    let count = score.message_count();
    assert!(score.messages(0..count).map(|next| score.time_at(next.tick)).is_sorted());
    assert!(score.messages(0..count).all(|next| RawMessage::check(&next.message).is_ok()));
    for position in [Position::Time(score.duration()), Position::Bar { bar: 3, beat: 1.0 }] {
        if let Some(location) = score.locate(position) {
            assert!(location.beat.is_finite() && location.beat_in_bar.is_finite());
        }
    }
    let selection = Selection::all(Arc::new(score));
    let chase = chase::seek(&selection, count / 2, SynthHistory::UpTo(count));
    assert!(chase.settings.iter().all(|message| RawMessage::check(message).is_ok()));
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    check(bytes);
    check(&[HEADER, &(bytes.len() as u32).to_be_bytes(), bytes].concat());
});
