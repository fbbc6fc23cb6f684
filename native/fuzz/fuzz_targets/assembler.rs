//! The assembler stays within its limits, and no SysEx7 comes out with a status byte in it.
#![no_main]

use midiio_core::ump::{Assembler, Fragment, Framing, Limits, Packets, Stream};

libfuzzer_sys::fuzz_target!(|input: (u8, u8, bool, &[u8])| {
    let limits = Limits { max_streams: usize::from(input.0 % 4) + 1, max_sysex: input.1.into() };
    let mut assembler =
        Assembler::new(limits, if input.2 { Framing::Inclusive } else { Framing::Standard });
    for packet in Packets::new(input.3).flatten() {
        let Some(fragment) = Fragment::of(&packet) else { continue };
        assembler.feed(fragment, &mut |whole| {
            let Ok(whole) = whole else { return };
            assert!(whole.stream == fragment.stream && whole.payload.len() <= limits.max_sysex);
            assert!(matches!(whole.stream, Stream::SysEx8 { .. }) || whole.payload.is_ascii());
        });
        assert!(assembler.held_bytes() <= limits.max_streams * limits.max_sysex);
    }
    assembler.reset(&mut |_| {});
    assert_eq!(assembler.held_bytes(), 0);
});
