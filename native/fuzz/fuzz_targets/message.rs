//! Checks that any bytes that parse as a message, or as a universal SysEx, encode back to the same
//! bytes.
#![no_main]

use midiio_core::message::Message;
use midiio_core::raw_message::RawMessage;
use midiio_core::sysex::{SysexCodec, universal::UniversalSysex};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let raw = RawMessage::parse(bytes).ok();
    assert_eq!(Message::parse(bytes).ok().and_then(|message| message.to_raw().ok()), raw);
    assert!(raw.is_none_or(|raw| *raw == *bytes));
    if let Some(universal) = UniversalSysex::decode(bytes) {
        assert_eq!(universal.encode().as_deref(), Ok(bytes));
    }
});
