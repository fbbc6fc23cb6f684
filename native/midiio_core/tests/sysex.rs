mod support;

use midiio_core::sysex::Typed;
use midiio_core::sysex::file::{self, Damage, Fault};
use midiio_core::sysex::universal::Universal;
use proptest::collection::vec;
use proptest::prelude::*;
use support::*;

#[test]
fn damage_is_found_at_its_offset_in_the_file() {
    for (contents, fault, offset) in [
        (hex("F0 01 F7 02"), Fault::StrayByte, 3),
        (hex("00 F7 F0 01 F7"), Fault::StrayByte, 0),
        (hex("F0 F7 F0 01"), Fault::Unterminated, 2),
        (hex("F0 01 F0 02 F7"), Fault::Unterminated, 0),
        (hex("F0 01 90 F7"), Fault::BadDataByte, 2),
        (b"F0 0G F7".to_vec(), Fault::BadHex, 4),
        (b"F0 012 F7".to_vec(), Fault::BadHex, 3),
        (b"F0 01\r\n90 F7".to_vec(), Fault::BadDataByte, 7),
        (b"\xFF\xFEF\x000\x00 \x00F\x007\x00 \x001\x00".to_vec(), Fault::StrayByte, 14),
    ] {
        assert_eq!(file::parse(&contents), Err(Damage { fault, offset }), "{contents:02X?}");
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn every_text_form_reads_as_the_binary(
        payloads in vec(vec(0..128u8, 0..20), 1..4),
        prefix in "(0x|0X|\\$)?",
        separator in "( |, |,|\r\n|\t|\u{A0})",
        upper: bool,
        mark in "\u{FEFF}?",
        encoding in 0..3,
    ) {
        let messages: Vec<Vec<u8>> = payloads.into_iter().map(|data| [vec![0xF0], data, vec![0xF7]].concat()).collect();
        let digits = |byte| if upper { format!("{byte:02X}") } else { format!("{byte:02x}") };
        let text = messages.concat().into_iter().fold(mark, |text, byte| text + &prefix + &digits(byte) + &separator);
        let contents: Vec<u8> = match encoding {
            0 => text.into_bytes(),
            1 => text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            _ => text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        };
        prop_assert_eq!(&file::parse(&messages.concat()).unwrap(), &messages);
        prop_assert_eq!(file::parse(&contents), Ok(messages));
    }

    #[test]
    fn a_universal_message_encodes_to_its_bytes(kind in 0x7E..0x80u8, body in vec(prop_oneof![0..10u8, 0..128u8], 2..12)) {
        for len in 2..=body.len() {
            let message = [&[0xF0, kind, 0x10], &body[..len], &[0xF7]].concat();
            if let Some(decoded) = Universal::decode(&message) {
                prop_assert_eq!(decoded.encode(), Ok(message.clone()));
            }
        }
    }
}
