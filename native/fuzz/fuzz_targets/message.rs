//! Whatever parses, as a message or as a universal SysEx, encodes to the same bytes.
#![no_main]

use midiio_core::message::Message;
use midiio_core::sysex::{Typed, universal::Universal};
use midiio_core::wire::Wire;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let wire = Wire::parse(bytes).ok();
    assert_eq!(Message::parse(bytes).ok().and_then(|message| message.to_wire().ok()), wire);
    assert!(wire.is_none_or(|wire| *wire == *bytes));
    if let Some(universal) = Universal::decode(bytes) {
        assert_eq!(universal.encode().as_deref(), Ok(bytes));
    }
});
