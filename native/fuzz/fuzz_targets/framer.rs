//! Checks that the framer gives the same frames however a stream is divided into chunks, and that
//! it emits only valid messages within its size limit.
#![no_main]

use midiio_core::framer::{Frame, Framer};
use midiio_core::raw_message::RawMessage;

fn frames(stream: &[u8], max_sysex: usize, chunk_len: usize) -> Vec<Frame> {
    let mut framer = Framer::new(max_sysex);
    let mut frames = Vec::new();
    for chunk in stream.chunks(chunk_len) {
        framer.feed(chunk, &mut |frame| frames.push(frame));
    }
    frames
}

libfuzzer_sys::fuzz_target!(|input: (u8, u8, &[u8])| {
    let (max_sysex, chunk_len, stream) = (usize::from(input.0), usize::from(input.1) + 1, input.2);
    let unsplit = frames(stream, max_sysex, usize::MAX);
    assert_eq!(frames(stream, max_sysex, chunk_len), unsplit);
    for message in unsplit.into_iter().flatten() {
        assert!(message.sysex_len() <= max_sysex);
        assert_eq!(RawMessage::parse(&message), Ok(message));
    }
});
