//! Packets keep their meaning through encoding, and any translation gives valid output.
#![no_main]

use midiio_core::ump::{Framing, Packets, Protocol, Translator, Ump, Unpacker};
use midiio_core::wire::Wire;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let mut translators = [Protocol::Midi1, Protocol::Midi2].map(Translator::new);
    let mut unpacker = Unpacker::new(None, Framing::Standard, 100);
    for packet in Packets::new(bytes).flatten() {
        let meaning = Ump::decode(&packet);
        assert!(meaning.encode().is_ok_and(|again| Ump::decode(&again) == meaning));
        for translator in &mut translators {
            translator.feed(packet, &mut |made| {
                assert!(
                    made.is_err()
                        || made == Ok(packet)
                        || made.is_ok_and(|made| !matches!(Ump::decode(&made), Ump::Raw(_)))
                );
            });
        }
        unpacker.feed(packet, &mut |frame| {
            assert!(frame.into_iter().all(|wire| Wire::parse(&wire) == Ok(wire)))
        });
    }
});
