//! Tests the strict parsing of single messages, and that encoding reverses it.

mod support;

use midiio_core::message::{Message, ParseError};
use midiio_core::range::OutOfRange;
use midiio_core::raw_message::RawMessage;
use proptest::prelude::*;
use support::*;

#[test]
fn invalid_bytes_give_a_specific_error() {
    for (bytes, error) in [
        ("", ParseError::Empty),
        ("3C 40", ParseError::NoStatus(0x3C)),
        ("90 3C", ParseError::WrongLength { status: 0x90, expected: 3 }),
        ("90 3C 64 80 3C 00", ParseError::WrongLength { status: 0x90, expected: 3 }),
        ("90 3C 80", ParseError::BadDataByte { offset: 2 }),
        ("F0", ParseError::UnterminatedSysex),
        ("F0 01 F8 F7", ParseError::BadDataByte { offset: 2 }),
        ("F7", ParseError::UnsupportedStatus(0xF7)),
        ("F9 01", ParseError::UnsupportedStatus(0xF9)),
    ] {
        assert_eq!(Message::parse(&hex(bytes)), Err(error), "{bytes}");
    }
}

#[test]
fn a_field_out_of_range_is_named() {
    let bend = Message::PitchBend { channel: 0, value: 16384 };
    assert_eq!(bend.to_raw(), Err(OutOfRange { field: "the bend", max: 16383 }));
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn valid_messages_round_trip(message in any_message()) {
        prop_assert_eq!(&Message::parse(&message).unwrap().to_raw().unwrap(), &message);
        prop_assert_eq!(&RawMessage::parse(&message).unwrap(), &message);
    }

    #[test]
    fn any_bytes_that_parse_round_trip(bytes in prop::collection::vec(any::<u8>(), 0..4)) {
        if let Ok(message) = Message::parse(&bytes) {
            prop_assert_eq!(&*message.to_raw().unwrap(), &bytes[..]);
        }
    }
}
