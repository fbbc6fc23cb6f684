//! Reads any bytes as a `.syx` file. The result must be whole SysEx that read back the same from a
//! binary file, or else damage at an offset inside the file.
#![no_main]

use midiio_core::raw_message::RawMessage;
use midiio_core::sysex::file;

libfuzzer_sys::fuzz_target!(|contents: &[u8]| match file::parse(contents) {
    Ok(messages) => {
        assert!(
            messages
                .iter()
                .all(|message| matches!(RawMessage::parse(message), Ok(RawMessage::SysEx(_))))
        );
        assert_eq!(file::parse(&messages.concat()), Ok(messages));
    }
    Err(damage) => assert!(damage.offset <= contents.len()),
});
