//! Helper functions and proptest strategies that the crate's tests share.

#![allow(dead_code, clippy::unwrap_used, reason = "each test file uses a part")]

use midiio_core::framer::{Frame, Framer};
use midiio_core::raw_message::{RawMessage, ShortMessage};
use midiio_core::smf::{Division, MetaEvent, Score, SendableMessage, Song, SongEvent};
use midiio_core::status::{SYSEX_END, SYSEX_START};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

/// A configuration that generates the same cases in every run.
pub fn seeded() -> ProptestConfig {
    ProptestConfig {
        rng_seed: RngSeed::Fixed(31250),
        failure_persistence: None,
        ..Default::default()
    }
}

/// Parses hexadecimal digits into bytes, ignoring all other characters.
pub fn hex(text: &str) -> Vec<u8> {
    let digits: Vec<u8> =
        text.chars().filter_map(|digit| digit.to_digit(16)).map(|n| n as u8).collect();
    digits.chunks(2).map(|pair| pair.iter().fold(0, |byte, digit| byte << 4 | digit)).collect()
}

pub fn raw_message(text: &str) -> RawMessage {
    RawMessage::parse(&hex(text)).unwrap()
}

/// Puts F0 and F7 around a payload.
pub fn sysex_bytes(payload: &[u8]) -> Vec<u8> {
    [&[SYSEX_START], payload, &[SYSEX_END]].concat()
}

/// Feeds the chunks to a new framer, and returns all that it emits.
pub fn frames<'a>(max_sysex: usize, chunks: impl IntoIterator<Item = &'a [u8]>) -> Vec<Frame> {
    let mut framer = Framer::new(max_sysex);
    let mut frames = Vec::new();
    for chunk in chunks {
        framer.feed(chunk, &mut |frame| frames.push(frame));
    }
    frames
}

pub fn any_short() -> impl Strategy<Value = ShortMessage> {
    (0x80..=0xFFu8, 0..128u8, 0..128u8)
        .prop_filter_map("defined", |bytes| ShortMessage::from_padded(bytes.into()))
}

pub fn any_message() -> impl Strategy<Value = RawMessage> {
    prop_oneof![
        4 => any_short().prop_map(RawMessage::Short),
        1 => vec(0..128u8, 0..150).prop_map(|data| RawMessage::SysEx(sysex_bytes(&data))),
    ]
}

/// Random bytes, weighted so that data bytes, F0 and F7 are common enough to form messages.
pub fn any_stream() -> impl Strategy<Value = Vec<u8>> {
    let byte =
        prop_oneof![8 => 0..128u8, 2 => any::<u8>(), 1 => Just(SYSEX_START), 1 => Just(SYSEX_END)];
    vec(byte, 0..300)
}

/// An event for [`score_of`].
#[derive(Clone, Debug)]
pub enum Step {
    Send(Vec<u8>),
    Escape(Vec<u8>),
    Meta(MetaEvent<'static>),
}

/// Makes a score from events, each with its track. An event's position in the list is its tick.
pub fn score_of(steps: &[(usize, Step)]) -> Score {
    let mut song = Song::new(1, Division::TicksPerQuarter(96));
    for track in 0..=steps.iter().map(|&(track, _)| track).max().unwrap_or(0) {
        song.start_track().unwrap();
        for (tick, (_, step)) in (0..).zip(steps).filter(|(_, (it, _))| *it == track) {
            let message;
            let event = match step {
                Step::Send(bytes) => {
                    message = RawMessage::parse(bytes).unwrap();
                    SongEvent::Message(SendableMessage::of(&message).unwrap())
                }
                Step::Escape(bytes) => SongEvent::Escape(bytes),
                Step::Meta(meta) => SongEvent::Meta(*meta),
            };
            song.push(tick, event).unwrap();
        }
    }
    Score::new(song).unwrap()
}
