//! Fuzzes the parsers of session packets, commands and journals, and both roles of RTP-MIDI.
#![no_main]

use std::time::{Duration, Instant};

use midiio_core::framer::Framer;
use midiio_fuzz::{FuzzedProtocol, LISTENER, run_session};
use midiio_network::rtpmidi::{Caller, Identity, Listener};
use midiio_network::{AllowList, SocketRole};

const PROTOCOL: FuzzedProtocol = FuzzedProtocol { forge, pieces, check_datagram };

/// Both ends have the SSRC 0, and start at the sequence number 0.
fn forge(bytes: &[u8]) -> (SocketRole, Vec<u8>) {
    match *bytes {
        [sequence @ 4..=u8::MAX, ref payload @ ..] => {
            let header = [0x80, 0x61, 0, sequence - 4, 0, 0, 0, 0, 0, 0, 0, 0];
            (SocketRole::Data, [&header, payload].concat())
        }
        [0, ref rest @ ..] => (SocketRole::Control, [&[0xFF, 0xFF], rest].concat()),
        [1, ref rest @ ..] => (SocketRole::Data, [&[0xFF, 0xFF], rest].concat()),
        _ => (SocketRole::Data, bytes.get(1..).unwrap_or_default().to_vec()),
    }
}

/// The first byte says how finely SysEx is cut.
fn pieces(bytes: &[u8]) -> Vec<Vec<u8>> {
    let Some((&size, stream)) = bytes.split_first() else { return Vec::new() };
    let mut pieces = Vec::new();
    Framer::new(usize::MAX).feed(stream, &mut |frame| match frame {
        Ok(message) if message.is_sysex() => {
            pieces.extend(message.chunks(usize::from(size) + 1).map(<[u8]>::to_vec));
        }
        Ok(message) => pieces.push(message.to_vec()),
        Err(_) => {}
    });
    pieces
}

fn check_datagram(datagram: &[u8]) {
    assert!(matches!(datagram, [0xFF, 0xFF, ..] | [0x80, 0x61, ..]) && datagram.len() >= 12);
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((&setup, input)) = input.split_first() else { return };
    let now = Instant::now();
    let identity = || Identity::new(&"n".repeat(setup.into()), 0, now);
    let listener = Listener::new(identity(), AllowList::Loopback);
    let caller = Caller::new(identity(), LISTENER, Duration::from_secs(3), now);
    run_session(&PROTOCOL, [Box::new(listener), Box::new(caller)], setup & 7, input, now);
});
