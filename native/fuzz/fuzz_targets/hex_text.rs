//! A file gives whole SysEx that read back the same from binary, or an offset inside the file.
#![no_main]

use midiio_core::sysex::file;
use midiio_core::wire::Wire;

libfuzzer_sys::fuzz_target!(|contents: &[u8]| match file::parse(contents) {
    Ok(messages) => {
        assert!(messages.iter().all(|message| matches!(Wire::parse(message), Ok(Wire::SysEx(_)))));
        assert_eq!(file::parse(&messages.concat()), Ok(messages));
    }
    Err(damage) => assert!(damage.offset <= contents.len()),
});
