//! Routing and muting, and what a selection sends when they change.
#![allow(clippy::unwrap_used, reason = "a panic fails the test")]

mod support;

use midiio_core::chase::{Chaser, Checkpoints, SynthHistory};
use midiio_core::smf::{MetaEvent, NextMessage, Score, Selection, Selector, SendableMessage};
use support::{Step, hex, score_of};

fn send(track: usize, text: &str) -> (usize, Step) {
    (track, Step::Send(hex(text)))
}

fn port(track: usize, port: u8) -> (usize, Step) {
    (track, Step::Meta(MetaEvent::Port { port }))
}

fn name(track: usize, text: &'static [u8]) -> (usize, Step) {
    (track, Step::Meta(MetaEvent::DeviceName { text }))
}

fn without_track(track: usize) -> Selection {
    let mut selection = Selection::default();
    selection.mute_track(track);
    selection
}

fn selected(score: &Score, selection: &Selection) -> Vec<usize> {
    let messages = score.messages(0..usize::MAX);
    messages.filter(|next| selection.has(score, score.lane(next))).map(|next| next.index).collect()
}

/// Asks a question about the whole of a song, and compares the answer.
#[track_caller]
fn assert_answer(
    song: &[(usize, Step)],
    ask: impl Fn(Chaser) -> Vec<SendableMessage>,
    expected: &[&str],
) {
    let score = &score_of(song);
    let (checkpoints, selection) = (&Checkpoints::with_interval(score, 2), &Selection::default());
    let answer = ask(Chaser { score, checkpoints, selection });
    let found: Vec<_> = answer.iter().map(|message| message.to_vec()).collect();
    assert_eq!(found, expected.iter().map(|text| hex(text)).collect::<Vec<_>>());
}

#[test]
fn the_first_route_that_matches_wins() {
    let score = score_of(&[send(0, "C0 00"), send(1, "C0 00"), send(1, "C1 00"), send(0, "F0 F7")]);
    let routes = [(Selector::Channel(0), 1), (Selector::Track(1), 2), (Selector::Channel(0), 2)];
    let outputs = [0, 1, 2].map(|output| selected(&score, &Selection::routed(&routes, output)));
    assert_eq!(outputs, [vec![3], vec![0, 1], vec![2]]);

    let mut muted = Selection::default();
    muted.mute_channel(0);
    assert_eq!(selected(&score, &muted), [2, 3]);
}

#[test]
fn a_port_or_a_name_holds_for_the_rest_of_its_own_track() {
    let score = score_of(&[
        send(0, "C0 00"),
        port(0, 1),
        send(0, "C0 01"),
        name(0, b"piano"),
        send(1, "C0 02"),
        (0, Step::Escape(hex("F0 7D 01 F7"))),
        port(0, 0),
        send(0, "C0 04"),
        name(0, b"organ"),
        send(0, "C0 05"),
        name(1, b"piano"),
        send(1, "C0 06"),
    ]);
    let routed = |selector| selected(&score, &Selection::routed(&[(selector, 1)], 1));
    assert_eq!(routed(Selector::Port(0)), [0, 2, 4, 5, 6]);
    assert_eq!(routed(Selector::Port(1)), [1, 3]);
    assert_eq!(routed(Selector::DeviceName(b"piano")), [3, 4, 6]);
}

#[test]
fn ports_are_merged_only_if_they_share_a_channel() {
    let merges = |first, second, message| {
        score_of(&[first, second, send(0, "C0 00"), send(1, message)]).merges_ports()
    };
    assert!(merges(port(0, 0), port(1, 1), "C0 00"));
    assert!(merges(name(0, b"a"), name(1, b"b"), "C0 00"));
    assert!(!merges(port(0, 0), port(1, 1), "C1 00"));
    assert!(!merges(port(0, 0), port(1, 1), "F0 F7"));
    assert!(!merges(name(0, b"a"), name(1, b"a"), "C0 00"));
    assert!(!merges(name(0, b"a"), port(1, 0), "C0 00"));
}

#[test]
fn a_long_muted_stretch_is_passed_in_bounded_steps() {
    let mut song = vec![send(0, "C0 00"); 300];
    song.push(send(1, "C0 01"));
    let (score, selection) = (score_of(&song), without_track(0));
    let message = |index| score.message(index).unwrap();
    assert_eq!(selection.next(&score, 0..301), Some(NextMessage::Skipped(message(255))));
    assert_eq!(selection.next(&score, 256..300), Some(NextMessage::Skipped(message(299))));
    assert_eq!(selection.next(&score, 256..301), Some(NextMessage::Selected(message(300))));
    assert_eq!(selection.next(&score, 301..302), None);
}

#[test]
fn an_unmuted_track_gets_its_settings_and_sysex_but_no_reset() {
    let song = [send(1, "FF"), send(0, "C0 01"), send(1, "F0 7D F7"), send(1, "C1 02")];
    assert_answer(&song, |chaser| chaser.unmute(&without_track(1), 4), &["F0 7D F7", "C1 02"]);
}

#[test]
fn an_unmuted_track_never_repeats_a_step_from_an_unknown_value() {
    let rpn = [send(1, "B0 65 00"), send(1, "B0 64 00"), send(1, "B0 60 00")];
    let from_default = ["B0 65 00", "B0 64 00", "B0 06 02", "B0 26 00", "B0 60 00"];
    assert_answer(&rpn, |chaser| chaser.unmute(&without_track(1), 3), &from_default);
    let nrpn = [send(1, "B0 63 00"), send(1, "B0 62 00"), send(1, "B0 60 00")];
    assert_answer(&nrpn, |chaser| chaser.unmute(&without_track(1), 3), &[]);
}

#[test]
fn a_seek_sends_the_last_four_resets_of_a_row() {
    let resets = ["F0 7E 7F 09 01 F7", "FF", "FF", "FF", "F0 7E 7F 09 03 F7"];
    let song = resets.map(|reset| send(0, reset));
    assert_answer(&song, |chaser| chaser.seek(5, SynthHistory::Nothing).resets, &resets[1..]);
}

#[test]
fn held_notes_keep_their_order_and_their_own_velocities() {
    let song = [
        send(0, "90 3E 01"),
        send(0, "90 3C 02"),
        send(1, "90 3C 03"),
        send(1, "90 30 04"),
        send(1, "80 3C 00"),
        send(0, "80 3E 00"),
    ];
    let all = ["90 3E 01", "90 3C 02", "90 30 04"];
    assert_answer(&song, |it| it.held_notes(None, 5, it.score.time_at(5) - 1), &all);
    assert_answer(&song, |it| it.held_notes(None, 5, it.score.time_at(5)), &all[1..]);
    assert_answer(&song, |it| it.held_notes(None, 3, it.score.time_at(5)), &["90 3C 02"]);
    assert_answer(&song, |it| it.held_notes(Some(&without_track(1)), 5, 0), &["90 30 04"]);
}
