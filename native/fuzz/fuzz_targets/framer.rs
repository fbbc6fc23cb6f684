//! The cutting of a stream changes nothing, and only valid messages within the limit come out.
#![no_main]

use midiio_core::framer::{Frame, Framer};
use midiio_core::wire::Wire;

fn frames(stream: &[u8], max_sysex: usize, piece: usize) -> Vec<Frame> {
    let (mut framer, mut frames) = (Framer::new(max_sysex), Vec::new());
    stream.chunks(piece).for_each(|piece| framer.feed(piece, &mut |frame| frames.push(frame)));
    frames
}

libfuzzer_sys::fuzz_target!(|input: (u8, u8, &[u8])| {
    let (max_sysex, piece, stream) = (usize::from(input.0), usize::from(input.1) + 1, input.2);
    let whole = frames(stream, max_sysex, usize::MAX);
    assert_eq!(frames(stream, max_sysex, piece), whole);
    for wire in whole.into_iter().flatten() {
        assert!(wire.sysex_len() <= max_sysex);
        assert_eq!(Wire::parse(&wire), Ok(wire));
    }
});
