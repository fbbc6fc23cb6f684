//! Tests the reading of `.syx` files, and the encoding of universal SysEx.

mod support;

use midiio_core::sysex::SysexCodec;
use midiio_core::sysex::file::{self, SyxDamage, SyxFault};
use midiio_core::sysex::universal::UniversalSysex;
use proptest::collection::vec;
use proptest::prelude::*;
use support::*;

#[test]
fn damage_is_found_at_its_offset_in_the_file() {
    for (contents, fault, offset) in [
        (hex("F0 01 F7 02"), SyxFault::StrayByte, 3),
        (hex("00 F7 F0 01 F7"), SyxFault::StrayByte, 0),
        (hex("F0 F7 F0 01"), SyxFault::Unterminated, 2),
        (hex("F0 01 F0 02 F7"), SyxFault::Unterminated, 0),
        (hex("F0 01 90 F7"), SyxFault::BadDataByte, 2),
        (b"F0 0G F7".to_vec(), SyxFault::BadHex, 4),
        (b"F0 012 F7".to_vec(), SyxFault::BadHex, 3),
        (b"F0 01\r\n90 F7".to_vec(), SyxFault::BadDataByte, 7),
        (b"\xFF\xFEF\x000\x00 \x00F\x007\x00 \x001\x00".to_vec(), SyxFault::StrayByte, 14),
    ] {
        assert_eq!(file::parse(&contents), Err(SyxDamage { fault, offset }), "{contents:02X?}");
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
        let messages: Vec<Vec<u8>> = payloads.iter().map(|data| sysex_bytes(data)).collect();
        let digits = |byte| if upper { format!("{byte:02X}") } else { format!("{byte:02x}") };
        let mut text = mark;
        for byte in messages.concat() {
            text += &format!("{prefix}{}{separator}", digits(byte));
        }
        let contents: Vec<u8> = match encoding {
            0 => text.into_bytes(),
            1 => text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            _ => text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        };
        prop_assert_eq!(&file::parse(&messages.concat()).unwrap(), &messages);
        prop_assert_eq!(file::parse(&contents), Ok(messages));
    }

    #[test]
    fn a_universal_message_encodes_to_its_bytes(
        kind in 0x7E..0x80u8,
        body in vec(prop_oneof![0..10u8, 0..128u8], 2..12),
    ) {
        for len in 2..=body.len() {
            let message = [&[0xF0, kind, 0x10], &body[..len], &[0xF7]].concat();
            if let Some(decoded) = UniversalSysex::decode(&message) {
                prop_assert_eq!(decoded.encode(), Ok(message.clone()));
            }
        }
    }
}
