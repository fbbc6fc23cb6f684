//! Runs a Network MIDI 2.0 listener and caller on a link that the input controls. The input also
//! forges datagrams, sends packets and moves the clock, and both ends must keep their invariants.
#![no_main]

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use midiio_core::raw_message::RawMessage;
use midiio_core::sounding::{MAX_NOTE_OFFS, NoteEnding, SoundingNotes};
use midiio_core::ump::Packets;
use midiio_network::netmidi2::{Caller, Identity, Listener};
use midiio_network::{
    Actions, AllowList, Content, Credentials, Endpoint, EndpointEvent, MAX_DATAGRAM, SocketRole,
};

/// What an endpoint has done. It has one peer at most, since only one address is allowed.
#[derive(Default)]
struct Observer {
    in_flight: VecDeque<Vec<u8>>,
    is_in_session: bool,
    sounding: SoundingNotes,
    actions: usize,
}

impl Actions for Observer {
    fn transmit(&mut self, _: SocketRole, to: SocketAddr, datagram: &[u8]) {
        assert!(to.ip().is_loopback() && datagram.len() <= MAX_DATAGRAM);
        let mut rest = datagram.strip_prefix(b"MIDI").unwrap();
        while let [_, words, ..] = *rest {
            rest = &rest[4 + 4 * usize::from(words)..];
        }
        assert!(rest.is_empty());
        self.in_flight.push_back(datagram.to_vec());
        self.actions += 1;
    }

    fn emit(&mut self, event: EndpointEvent) {
        self.actions += 1;
        let needs_session =
            !matches!(event, EndpointEvent::PeerJoined(_) | EndpointEvent::CallFailed(_));
        assert_eq!(self.is_in_session, needs_session);
        match event {
            EndpointEvent::PeerJoined(_) => self.is_in_session = true,
            EndpointEvent::PeerLeft(peer) => {
                assert!(peer.recovered <= peer.lost);
                assert_eq!(self.sounding.take().notes(), []);
                self.is_in_session = false;
            }
            EndpointEvent::Received { content: Content::Packet(packet), .. } => {
                // A release has only a few note-offs for each key, however often it was struck.
                let message = RawMessage::Packet(packet);
                let is_ending = NoteEnding::of(&message).is_some();
                for _ in 0..if is_ending { u8::MAX.div_ceil(MAX_NOTE_OFFS) } else { 1 } {
                    self.sounding.observe(&message);
                }
            }
            _ => {}
        }
    }
}

struct Side {
    endpoint: Box<dyn Endpoint>,
    observer: Observer,
    peer: SocketAddr,
}

impl Side {
    fn receive(&mut self, from: SocketAddr, datagram: &[u8], now: Instant) {
        self.endpoint.receive(SocketRole::Control, from, datagram, &mut self.observer, now);
    }

    fn poll(&mut self, now: Instant) {
        self.endpoint.poll(&mut self.observer, now);
        assert!(self.endpoint.deadline().is_none_or(|deadline| deadline > now));
        assert_eq!(self.endpoint.peers().len(), usize::from(self.observer.is_in_session));
    }
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((&setup, mut input)) = input.split_first() else { return };
    let credentials = Credentials {
        secret: (setup & 1 != 0).then(|| b"secret".to_vec()),
        user: (setup & 2 != 0).then(|| (b"user".to_vec(), b"password".to_vec())),
    };
    let [host, client] = [1, 2].map(|port| SocketAddr::from(([127, 0, 0, 1], port)));
    let (identity, mut now) = (Identity::new(&"n".repeat(setup.into()), "1"), Instant::now());
    let (allow, entropy) = (AllowList::Loopback, Box::new(|_: &mut [u8]| true));
    let listener = Listener::new(identity.clone(), allow, credentials.clone(), entropy);
    let caller = Caller::new(identity, host, credentials, Duration::from_secs(3), now);
    let mut sides = [
        Side { endpoint: Box::new(listener), observer: Observer::default(), peer: client },
        Side { endpoint: Box::new(caller), observer: Observer::default(), peer: host },
    ];
    sides[1].poll(now);

    while let Some(&[step, argument]) = input.split_off(..2) {
        let [side, other] =
            sides.get_disjoint_mut([0, 1].map(|n| n ^ usize::from(step & 1))).unwrap();
        let mut take = || input.split_off(..input.len().min(argument.into())).unwrap();
        match step >> 1 & 7 {
            0 => side.receive(side.peer, &[b"MIDI", take()].concat(), now),
            1 => {
                let before = (side.observer.actions, side.endpoint.deadline());
                side.receive(([192, 0, 2, 1], 1).into(), &[b"MIDI", take()].concat(), now);
                assert_eq!((side.observer.actions, side.endpoint.deadline()), before);
            }
            2 => {
                let packets: Vec<_> = Packets::new(take()).flatten().collect();
                let pieces: Vec<&[u8]> = packets.iter().map(|packet| &**packet).collect();
                for _ in 0..=step >> 4 {
                    side.endpoint.send(&pieces, &mut side.observer, now);
                }
            }
            3 => {
                for datagram in other.observer.in_flight.drain(..) {
                    side.receive(side.peer, &datagram, now);
                }
            }
            4 => {
                if let Some(datagram) = other.observer.in_flight.remove(argument.into()) {
                    for _ in 0..step >> 6 {
                        side.receive(side.peer, &datagram, now);
                    }
                }
            }
            5 => {
                now += Duration::from_millis(u64::from(argument).pow(2) / 4);
                side.poll(now);
                other.poll(now);
            }
            6 if argument == 0 => side.endpoint.close(&mut side.observer, now),
            _ => side.endpoint.set_redundancy(argument & 1 == 0),
        }
    }

    for side in &mut sides {
        side.endpoint.close(&mut side.observer, now);
        side.poll(now + Duration::from_millis(500));
        assert!(side.endpoint.has_ended() && !side.observer.is_in_session);
    }
});
