//! Fuzzes the parser and both roles of Network MIDI 2.0.
#![no_main]

use std::time::{Duration, Instant};

use midiio_core::ump::Packets;
use midiio_fuzz::{FuzzedProtocol, LISTENER, run_session};
use midiio_network::netmidi2::{Caller, Identity, Listener};
use midiio_network::{AllowList, Credentials, SocketRole};

const PROTOCOL: FuzzedProtocol = FuzzedProtocol {
    forge: |bytes| (SocketRole::Control, [b"MIDI", bytes].concat()),
    pieces: |bytes| Packets::new(bytes).flatten().map(|packet| packet.to_vec()).collect(),
    check_datagram: |datagram| {
        let mut rest = datagram.strip_prefix(b"MIDI").unwrap();
        while let [_, words, ..] = *rest {
            rest = &rest[4 + 4 * usize::from(words)..];
        }
        assert!(rest.is_empty());
    },
};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((&setup, input)) = input.split_first() else { return };
    let credentials = Credentials {
        secret: (setup & 1 != 0).then(|| b"secret".to_vec()),
        user: (setup & 2 != 0).then(|| (b"user".to_vec(), b"password".to_vec())),
    };
    let (identity, now) = (Identity::new(&"n".repeat(setup.into()), "1"), Instant::now());
    let (allow, entropy) = (AllowList::Loopback, Box::new(|_: &mut [u8]| true));
    let listener = Listener::new(identity.clone(), allow, credentials.clone(), entropy);
    let caller = Caller::new(identity, LISTENER, credentials, Duration::from_secs(3), now);
    run_session(&PROTOCOL, [Box::new(listener), Box::new(caller)], setup >> 2 & 3, input, now);
});
