//! Tests that the framer recovers messages from byte streams, however they are split or corrupted.

mod support;

use midiio_core::framer::Framer;
use midiio_core::loss::Loss;
use midiio_core::raw_message::RawMessage;
use proptest::collection::vec;
use proptest::prelude::*;
use support::*;

#[test]
fn streams_are_framed() {
    let ok = |text| Ok(raw_message(text));
    for (stream, expected) in [
        ("F8 F8", vec![ok("F8"), ok("F8")]),
        ("90 39 2E 35 2F", vec![ok("90 39 2E"), ok("90 35 2F")]),
        ("90 F8 3C FE 40", vec![ok("F8"), ok("FE"), ok("90 3C 40")]),
        ("F0 01 F8 02 F7", vec![ok("F8"), ok("F0 01 02 F7")]),
        ("F0 01 90 3C 64", vec![Err(Loss::SysexAborted), ok("90 3C 64")]),
        ("F0 01 F0 02 F7", vec![Err(Loss::SysexAborted), ok("F0 02 F7")]),
        ("90 3C C0 01", vec![Err(Loss::Malformed), ok("C0 01")]),
        ("C0 01 F6 02 03", vec![ok("C0 01"), ok("F6"), Err(Loss::Malformed)]),
        ("F0 01 02 03 04 F7", vec![ok("F0 01 02 03 04 F7")]),
        ("F0 01 02 03 04 05 06 F7 F6", vec![Err(Loss::SysexTooLarge), ok("F6")]),
        ("F0 01 02 03 04 05 F7", vec![Err(Loss::SysexTooLarge)]),
    ] {
        assert_eq!(frames(6, [&*hex(stream)]), expected, "{stream}");
    }
}

#[test]
fn the_rest_of_an_abandoned_sysex_is_not_a_message() {
    let mut framer = Framer::new(100);
    let mut seen = Vec::new();
    let mut emit = |frame| seen.push(frame);
    framer.feed(&hex("F0 01"), &mut emit);
    framer.abandon(Loss::SysexTimeout, &mut emit);
    framer.feed(&hex("02 F7 90 3C"), &mut emit);
    framer.end_packet(&mut emit);
    assert_eq!(seen, [Err(Loss::SysexTimeout), Err(Loss::Malformed)]);
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn concatenated_messages_are_recovered(messages in vec(any_message(), 0..20)) {
        let stream: Vec<u8> = messages.iter().flat_map(|message| message.to_vec()).collect();
        let expected: Vec<_> = messages.into_iter().map(Ok).collect();
        prop_assert_eq!(frames(1000, [&*stream]), expected);
    }

    #[test]
    fn chunk_boundaries_do_not_affect_the_frames(
        stream in any_stream(),
        sizes in vec(0..9usize, 0..80),
    ) {
        let mut rest = &stream[..];
        let mut chunks: Vec<&[u8]> =
            sizes.iter().map(|&size| rest.split_off(..size.min(rest.len())).unwrap()).collect();
        chunks.push(rest);
        prop_assert_eq!(frames(12, chunks), frames(12, [&*stream]));
    }

    #[test]
    fn only_valid_messages_are_emitted(stream in any_stream()) {
        for message in frames(12, [&*stream]).into_iter().flatten() {
            prop_assert!(message.len() <= 12);
            prop_assert_eq!(RawMessage::parse(&message), Ok(message));
        }
    }
}
