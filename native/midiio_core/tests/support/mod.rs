#![allow(dead_code, clippy::unwrap_used, reason = "each test file uses a part")]

use midiio_core::framer::{Frame, Framer};
use midiio_core::wire::{Short, Wire};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

pub fn seeded() -> ProptestConfig {
    ProptestConfig {
        rng_seed: RngSeed::Fixed(31250),
        failure_persistence: None,
        ..Default::default()
    }
}

pub fn hex(text: &str) -> Vec<u8> {
    let digits: Vec<u8> =
        text.chars().filter_map(|digit| digit.to_digit(16)).map(|n| n as u8).collect();
    digits.chunks(2).map(|pair| pair.iter().fold(0, |byte, digit| byte << 4 | digit)).collect()
}

pub fn wire(text: &str) -> Wire {
    Wire::parse(&hex(text)).unwrap()
}

pub fn frames<'a>(max_sysex: usize, pieces: impl IntoIterator<Item = &'a [u8]>) -> Vec<Frame> {
    let mut framer = Framer::new(max_sysex);
    let mut frames = Vec::new();
    pieces.into_iter().for_each(|piece| framer.feed(piece, &mut |frame| frames.push(frame)));
    frames
}

pub fn any_short() -> impl Strategy<Value = Short> {
    (0x80..=0xFFu8, 0..128u8, 0..128u8)
        .prop_filter_map("defined", |bytes| Short::from_padded(bytes.into()))
}

pub fn any_wire() -> impl Strategy<Value = Wire> {
    prop_oneof![
        4 => any_short().prop_map(Wire::Short),
        1 => vec(0..128u8, 0..150).prop_map(|data| Wire::SysEx([&[0xF0], &*data, &[0xF7]].concat())),
    ]
}

/// Bytes in which SysEx and data are common enough to form messages.
pub fn noise() -> impl Strategy<Value = Vec<u8>> {
    vec(prop_oneof![8 => 0..128u8, 2 => any::<u8>(), 1 => Just(0xF0), 1 => Just(0xF7)], 0..300)
}
