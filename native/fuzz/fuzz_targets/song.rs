//! A song that is read can be played, and is written so that it reads back the same.
#![no_main]

use midiio_core::smf::{self, Timeline};

const HEADER: &[u8] = b"MThd\0\0\0\x06\0\x01\0\x01\0\x60MTrk";

fn check(file: &[u8]) {
    match smf::read(file) {
        Ok((song, warnings)) => {
            assert!(warnings.iter().all(|warning| warning.offset <= file.len()));
            let timeline = Timeline::of(&song);
            assert!(timeline.moments.is_sorted_by_key(|moment| moment.time));
            let written = smf::write(&song);
            match written.as_deref().map(smf::read) {
                Ok(again) => assert_eq!(again.map(|(song, _)| song), Ok(song)),
                // An event that was left out can leave a longer pause than a file can hold.
                Err(error) => assert!(error.field.contains("ticks") && !warnings.is_empty()),
            }
        }
        Err(damage) => assert!(damage.offset <= file.len()),
    }
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    check(bytes);
    check(&[HEADER, &(bytes.len() as u32).to_be_bytes(), bytes].concat());
});
