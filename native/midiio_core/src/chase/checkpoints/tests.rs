//! Checks that a chase has no more to replay late in a song than early in it. The test
//! `tests/checkpoints.rs` checks the answers.
#![allow(clippy::unwrap_used, reason = "a panic fails the test")]

use super::Checkpoints;
use crate::raw_message::RawMessage;
use crate::smf::{Division, Score, SendableMessage, Song, SongEvent};

const ROUNDS: usize = 2000;

/// Takes the number of a round, and returns its messages, each with its track.
type Round = fn(u8) -> Vec<(usize, Vec<u8>)>;

fn score_of(round: Round) -> Score {
    let messages: Vec<_> = (0..ROUNDS).flat_map(|number| round((number % 10) as u8)).collect();
    let mut song = Song::new(1, Division::TicksPerQuarter(96));
    for track in 0..=messages.iter().map(|&(track, _)| track).max().unwrap() {
        song.start_track().unwrap();
        for (tick, (_, bytes)) in (0..).zip(&messages).filter(|(_, (it, _))| *it == track) {
            let message = RawMessage::parse(bytes).unwrap();
            song.push(tick, SongEvent::Message(SendableMessage::of(&message).unwrap())).unwrap();
        }
    }
    Score::new(song).unwrap()
}

/// The entries of both checkpoints before the index, and the messages of their tails.
fn replayed(checkpoints: &Checkpoints, index: usize) -> usize {
    let (settings_start, settings) = checkpoints.settings_before(index);
    let (notes_start, notes) = checkpoints.notes_before(index);
    let pending: usize = notes.shared_counts.iter().map(|(_, it)| it.pending_count()).sum();
    let tails = (index - settings_start) + (index - notes_start);
    settings.len() + notes.controls.len() + notes.notes.len() + pending + tails
}

fn assert_no_growth(round: Round) {
    let score = score_of(round);
    let (checkpoints, tenth) = (Checkpoints::new(&score), score.message_count() / 10);
    let most = |start| (start..start + tenth).map(|index| replayed(&checkpoints, index)).max();
    let (early, late) = (most(0).unwrap(), most(9 * tenth).unwrap());
    assert!(late <= early + early / 4, "{early} early, and {late} late");
}

#[test]
fn notes_that_never_end() {
    assert_no_growth(|n| (0..12).map(|track| (track, vec![0x99, 36 + n, 99])).collect());
}

#[test]
fn notes_that_another_track_ends() {
    assert_no_growth(|n| vec![(0, vec![0x90, n, 99]), (1, vec![0x80, n, 0])]);
    assert_no_growth(|n| vec![(0, vec![0x90, n, 99]), (1, vec![0xB0, 123, 0]), (2, vec![0xFF])]);
}

#[test]
fn many_tracks_in_unison_with_doubled_note_offs() {
    assert_no_growth(|n| {
        let all_tracks = |status| (0..12).map(move |track| (track, vec![status, n, 99]));
        [0x90, 0x80, 0x80].into_iter().flat_map(all_tracks).collect()
    });
}

#[test]
fn banks_programs_and_controllers() {
    assert_no_growth(|n| {
        let track = usize::from(n % 3);
        vec![(track, vec![0xB0, 0, n]), (2 - track, vec![0xC0, n]), (track, vec![0xB0, 64 + n, n])]
    });
}

#[test]
fn parameters_of_tracks_that_share_a_channel() {
    assert_no_growth(|n| {
        let both_tracks = |controller| (0..2).map(move |track| (track, vec![0xB0, controller, n]));
        [99, 98, 6, 38, 96].into_iter().flat_map(both_tracks).collect()
    });
}

#[test]
fn every_controller_in_turn() {
    assert_no_growth(|n| (0..120).map(|controller| (0, vec![0xB0, controller, n])).collect());
}

#[test]
fn sysex_and_resets() {
    assert_no_growth(|n| vec![(0, vec![0xF0, 0x7D, n, 0xF7]), (1, vec![0xFF])]);
}
