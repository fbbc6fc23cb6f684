//! Tests which notes, pedals and controllers `SoundingNotes` releases after a stream of messages.

mod support;

use midiio_core::raw_message::RawMessage;
use midiio_core::sounding::{NoteEnding, SoundingNotes};
use midiio_core::ump::Packet;
use proptest::prelude::*;
use support::*;

/// Parses hexadecimal messages that are separated by spaces. Four bytes or more make a packet.
fn messages(text: &str) -> Vec<RawMessage> {
    let parse = |word| match Packet::first_of(&hex(word)) {
        Some(packet) => RawMessage::Packet(packet),
        None => raw_message(word),
    };
    text.split_whitespace().map(parse).collect()
}

fn after(mut sounding: SoundingNotes, played: &str) -> SoundingNotes {
    for message in messages(played) {
        sounding.observe(&message);
    }
    sounding
}

fn played(text: &str) -> SoundingNotes {
    after(SoundingNotes::default(), text)
}

#[test]
fn only_what_is_left_on_is_released() {
    let sounding =
        played("903C64 903E64 903E00 914064 814000 B2407F B3407F B34000 943064 B47B00 9F7F01");
    assert_eq!(sounding.releases(), messages("803C00 B24000 8F7F00"));
}

#[test]
fn a_key_gets_a_note_off_for_each_open_note_on_up_to_four() {
    for (ons, offs, expected) in
        [(2, 1, 1), (3, 0, 3), (4, 0, 4), (300, 0, 4), (100, 98, 2), (1, 3, 0)]
    {
        let sounding = played(&("903C64 ".repeat(ons) + &"803C00 ".repeat(offs)));
        assert_eq!(sounding.releases(), messages(&"803C00 ".repeat(expected)), "{ons} {offs}");
    }
    assert_eq!(played("803C00 803C00 903C64").releases(), messages("803C00"));
}

#[test]
fn a_pedal_is_released_once_however_often_it_was_pressed() {
    let sounding = played("B04040 B0407F B0427F B0457F B1403F");
    assert_eq!(sounding.releases(), messages("B04000 B04200 B04500"));
}

const CONTROLLERS_MOVED: &str = "E10050 B10110 B10B20 D130 B1417F B14310 B10750";

#[test]
fn controllers_are_reset_only_on_request() {
    assert_eq!(played(CONTROLLERS_MOVED).releases(), []);
    let resets = after(SoundingNotes::with_controllers(), CONTROLLERS_MOVED).releases();
    assert_eq!(resets, messages("E10040 B10100 B10B7F D100 B14100 B14300"));
    assert_eq!(after(SoundingNotes::with_controllers(), "B02101").releases(), messages("B00100"));
}

#[test]
fn a_controller_that_is_back_at_rest_is_not_reset() {
    for back in ["E10040 B10100 B10B7F D100 B14100 B14300 B12100", "B17900", "FF"] {
        let sounding =
            after(SoundingNotes::with_controllers(), &format!("{CONTROLLERS_MOVED} {back}"));
        assert_eq!(sounding.releases(), [], "{back}");
    }
    assert_eq!(played("B0407F B0457F B07900").releases(), messages("B04500"));
}

#[test]
fn notes_and_pedals_can_be_taken_without_the_controllers() {
    let mut sounding = after(SoundingNotes::with_controllers(), "903C64 B0407F E00050");
    assert_eq!(sounding.take_notes_and_pedals().releases(), messages("803C00 B04000"));
    assert_eq!(sounding.take().releases(), messages("E00040"));
    assert_eq!(sounding.releases(), []);
    assert_eq!(after(sounding, "D010").releases(), messages("D000"));
}

#[test]
fn packets_are_released_in_their_own_group_and_protocol() {
    let sounding = after(
        SoundingNotes::with_controllers(),
        "23913C64 43913C00FFFF0000 4FE20000F0000000 4FB20B0010000000",
    );
    let expected = "23813C00 43813C0000000000 4FE2000080000000 4FB20B00FFFFFFFF";
    assert_eq!(sounding.releases(), messages(expected));
    assert_eq!(played("43913C00FFFF0000 23813C00 24913C64").releases(), messages("24813C00"));
}

#[test]
fn senders_add_up_and_records_of_one_sender_merge() {
    let (mut sum, mut merged) = (played("903C64 903C64"), played("903C64 903C64"));
    sum.add(&played("903C64 B0407F"));
    merged.merge(&played("903C64 B0407F"));
    assert_eq!(sum.releases(), messages("803C00 803C00 803C00 B04000"));
    assert_eq!(merged.releases(), messages("803C00 803C00 B04000"));
}

#[test]
fn what_another_sender_holds_is_spared_whatever_the_counts() {
    let mut sounding = played("903C64 903C64 903E64 B0407F B0427F");
    sounding.remove(&played("903C64 B0407F"));
    assert_eq!(sounding.releases(), messages("803E00 B04200"));
}

#[test]
fn only_notes_and_pedals_have_endings() {
    let sounding = after(SoundingNotes::with_controllers(), "903C64 B0407F E00050");
    for (text, is_ending, ends_something) in [
        ("803C00", true, true),
        ("903E00", true, false),
        ("B07B00", true, true),
        ("B17B00", true, false),
        ("B04000", true, true),
        ("B04200", true, false),
        ("E00040", false, false),
        ("903C64", false, false),
    ] {
        let message = raw_message(text);
        assert_eq!(NoteEnding::of(&message).is_some(), is_ending, "{text}");
        assert_eq!(sounding.is_ended_by(&message), ends_something, "{text}");
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn after_its_releases_nothing_is_left_on(
        stream in prop::collection::vec(any_message(), 0..300),
    ) {
        let mut sounding = SoundingNotes::with_controllers();
        for message in &stream {
            sounding.observe(message);
        }
        for message in &sounding.releases() {
            sounding.observe(message);
        }
        prop_assert_eq!(sounding.releases(), []);
    }
}
