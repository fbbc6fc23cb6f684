//! Checks that the assembler stays within its limits, and that no SysEx7 payload that it emits
//! contains a status byte.
#![no_main]

use midiio_core::ump::{Assembler, AssemblerLimits, Fragment, Packets, SysexFraming, SysexStream};

libfuzzer_sys::fuzz_target!(|input: (u8, u8, bool, &[u8])| {
    let (streams, max_sysex, inclusive, bytes) = input;
    let limits =
        AssemblerLimits { max_streams: usize::from(streams % 4) + 1, max_sysex: max_sysex.into() };
    let framing = if inclusive { SysexFraming::Inclusive } else { SysexFraming::Standard };
    let mut assembler = Assembler::new(limits, framing);
    for packet in Packets::new(bytes).flatten() {
        let Some(fragment) = Fragment::of(&packet) else { continue };
        assembler.feed(fragment, &mut |result| {
            let Ok(sysex) = result else { return };
            assert!(sysex.stream == fragment.stream && sysex.payload.len() <= limits.max_sysex);
            assert!(matches!(sysex.stream, SysexStream::SysEx8 { .. }) || sysex.payload.is_ascii());
        });
        assert!(assembler.held_bytes() <= limits.max_streams * limits.max_sysex);
    }
    assembler.reset(&mut |_| {});
    assert_eq!(assembler.held_bytes(), 0);
});
