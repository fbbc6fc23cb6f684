//! Checks that a decoded packet survives encoding, and that translating or unpacking any packets
//! gives only valid output.
#![no_main]

use midiio_core::raw_message::RawMessage;
use midiio_core::ump::{Packets, Protocol, SysexFraming, Translator, Ump, Unpacker};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let mut translators = [Protocol::Midi1, Protocol::Midi2].map(Translator::new);
    let mut unpacker = Unpacker::new(None, SysexFraming::Standard, 100);
    for packet in Packets::new(bytes).flatten() {
        let decoded = Ump::decode(&packet);
        assert!(decoded.encode().is_ok_and(|encoded| Ump::decode(&encoded) == decoded));
        for translator in &mut translators {
            translator.feed(packet, &mut |result| {
                if let Ok(output) = result {
                    assert!(output == packet || !matches!(Ump::decode(&output), Ump::Raw(_)));
                }
            });
        }
        unpacker.feed(packet, &mut |frame| {
            if let Ok(message) = frame {
                assert!(RawMessage::parse(&message) == Ok(message));
            }
        });
    }
});
