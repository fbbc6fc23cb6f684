//! Checkpoints must never change an answer. The reference is a chase that has none, and so replays
//! the song from its start.
#![allow(clippy::unwrap_used, clippy::indexing_slicing, reason = "a panic fails the test")]

mod support;

use midiio_core::chase::{Chaser, Checkpoints, SynthHistory};
use midiio_core::raw_message::RawMessage;
use midiio_core::smf::{MetaEvent, Score, Selection, Selector, SendableMessage};
use midiio_core::sounding::SoundingNotes;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use support::{Step, hex, score_of, seeded};

const SYSTEM_MESSAGES: [&str; 9] = [
    "FF",
    "F0 7E 7F 09 01 F7",
    "F0 7D 01 F7",
    "F0 7D 02 F7",
    "F0 7D 03 F7",
    "F0 41 10 42 12 40 11 19 05 11 F7",
    "F0 7F 7F 04 01 00 10 F7",
    "F0 7F 7F 04 01 00 20 F7",
    "F0 7F 7F 06 06 F7",
];

/// One message with one of these statuses, first data bytes and second data bytes.
fn message(statuses: &[u8], firsts: &[u8], seconds: &[u8]) -> BoxedStrategy<Vec<Step>> {
    let bytes = (select(statuses.to_vec()), select(firsts.to_vec()), select(seconds.to_vec()));
    let step = |bytes| match bytes {
        (status @ 0xC0..0xE0, first, _) => Step::Send(vec![status, first]),
        (status, first, second) => Step::Send(vec![status, first, second]),
    };
    bytes.prop_map(move |bytes| vec![step(bytes)]).boxed()
}

fn notes() -> impl Strategy<Value = Vec<Step>> {
    prop_oneof![
        10 => message(&[0x90, 0x90, 0x90, 0x91], &[60, 60, 61], &[0, 1, 2, 3, 4]),
        6 => message(&[0x80, 0x80, 0x80, 0x81], &[60, 60, 61], &[0]),
        1 => message(&[0xB0, 0xB1], &[120, 123, 126], &[0]),
    ]
}

fn parameters() -> impl Strategy<Value = Vec<Step>> {
    let both_halves = (select(vec![99, 101]), select(vec![0, 1, 6])).prop_map(|(msb, number)| {
        vec![Step::Send(vec![0xB0, msb, 0]), Step::Send(vec![0xB0, msb - 1, number])]
    });
    prop_oneof![
        6 => both_halves,
        3 => message(&[0xB0], &[98, 99, 100, 101], &[0, 1, 6, 127]),
        16 => message(&[0xB0], &[6, 6, 38, 38, 96, 97], &[1, 2, 3]),
        1 => message(&[0xB0], &[121], &[0]),
    ]
}

fn settings() -> impl Strategy<Value = Vec<Step>> {
    prop_oneof![
        3 => message(&[0xB0, 0xB1], &[1, 33, 7, 11, 16, 64, 69, 121, 124, 125], &[0, 5, 127]),
        2 => message(&[0xB0], &[0, 32], &[0, 1, 2]),
        2 => message(&[0xC0, 0xC0, 0xD0, 0xE1], &[0, 1, 2], &[0, 64]),
    ]
}

fn rare_steps() -> impl Strategy<Value = Vec<Step>> {
    let step = prop_oneof![
        4 => select(&SYSTEM_MESSAGES[..]).prop_map(|text| Step::Send(hex(text))),
        1 => (0..2u8).prop_map(|port| Step::Meta(MetaEvent::Port { port })),
        1 => select(vec![b"a", b"b"]).prop_map(|text| Step::Meta(MetaEvent::DeviceName { text })),
    ];
    step.prop_map(|step| vec![step])
}

/// Songs that dwell on one kind of message, in few tracks or in more than a checkpoint can combine.
fn song() -> impl Strategy<Value = Vec<(usize, Step)>> {
    let weights = select(vec![[60, 1, 1, 2], [1, 60, 1, 2], [1, 1, 30, 6], [4, 4, 4, 4]]);
    (weights, select(vec![1usize, 2, 3, 14])).prop_flat_map(|([a, b, c, d], tracks)| {
        let steps =
            prop_oneof![a => notes(), b => parameters(), c => settings(), d => rare_steps()];
        vec((0..tracks, steps), 0..120).prop_map(|parts| {
            let in_track = |(track, steps): (usize, Vec<Step>)| {
                steps.into_iter().map(move |step| (track, step))
            };
            parts.into_iter().flat_map(in_track).collect()
        })
    })
}

fn selection() -> impl Strategy<Value = Selection> {
    let selector = prop_oneof![
        (0..3usize).prop_map(Selector::Track),
        (0..2u8).prop_map(Selector::Channel),
        (0..2u8).prop_map(Selector::Port),
        Just(Selector::DeviceName(b"a")),
    ];
    let routes = vec((selector, 0..2u32), 0..3);
    (routes, prop::bool::weighted(0.2), vec(0..14usize, 0..8)).prop_map(
        |(routes, output, muted)| {
            let mut selection = Selection::routed(&routes, output.into());
            for track in muted {
                selection.mute_track(track);
            }
            selection
        },
    )
}

/// The answer to every kind of question, each with its name.
fn answers<'a>(
    chaser: Chaser<'a>,
    other: &Selection,
    [at, then]: [usize; 2],
) -> Vec<(&'static str, Vec<SendableMessage<'a>>)> {
    let mut answers = Vec::new();
    for history in [SynthHistory::Nothing, SynthHistory::Unknown, SynthHistory::UpTo(then)] {
        let chase = chaser.seek(at, history);
        answers.extend([("resets", chase.resets), ("seek", chase.settings)]);
    }
    let (start, end) = (at.min(then), at.max(then));
    let time = chaser.score.message(at + 2).map_or(0, |next| chaser.score.time_at(next.tick));
    answers.extend([
        ("loop turn", chaser.loop_turn(start..end, (start + 2).min(end))),
        ("resume", chaser.resume(at)),
        ("unmute", chaser.unmute(other, at)),
        ("held notes", chaser.held_notes(None, at, time)),
        ("other held notes", chaser.held_notes(Some(other), at, 0)),
    ]);
    answers
}

fn sounding_before(score: &Score, selection: &Selection, index: usize) -> SoundingNotes {
    let mut sounding = SoundingNotes::with_controllers();
    for next in score.messages(0..index).filter(|next| selection.has(score, score.lane(next))) {
        sounding.observe(&RawMessage::parse(&next.message).unwrap());
    }
    sounding
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 1000, ..seeded() })]

    #[test]
    fn checkpoints_change_no_answer_for_any_selection(
        song in song(),
        interval in 1..8usize,
        questions in vec((selection(), selection(), any::<[Index; 2]>()), 3),
    ) {
        let score = &score_of(&song);
        let checkpoints = &Checkpoints::with_interval(score, interval);
        let none = Checkpoints::default();
        for (selection, other, positions) in &questions {
            let positions = positions.map(|index| index.index(score.message_count() + 1));
            let chaser = Chaser { score, checkpoints, selection };
            let expected = answers(Chaser { checkpoints: &none, ..chaser }, other, positions);
            for (found, expected) in answers(chaser, other, positions).into_iter().zip(expected) {
                prop_assert_eq!(found, expected);
            }

            let (index, followed) = (positions[0], SoundingNotes::with_controllers());
            let mut sounding = sounding_before(score, selection, index);
            prop_assert_eq!(chaser.releases(None, index, &followed), sounding.releases());

            // Restarting the held notes gives a synth the notes that a release would end.
            let restarted = chaser.held_notes(None, index, 0);
            let ended = sounding.releases().into_iter().filter(|release| release[0] < 0x90);
            prop_assert_eq!(restarted.len(), ended.count());

            sounding.remove(&sounding_before(score, other, index));
            prop_assert_eq!(chaser.releases(Some(other), index, &followed), sounding.releases());
        }
    }
}
