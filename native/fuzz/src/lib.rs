//! Runs a listener and a caller of either network protocol on a link that the fuzzer controls. Its
//! input also forges datagrams, sends messages and moves the clock, and both ends must keep their
//! invariants.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use midiio_core::raw_message::RawMessage;
use midiio_core::sounding::{MAX_NOTE_OFFS, NoteEnding, SoundingNotes};
use midiio_network::{Actions, Content, Endpoint, EndpointEvent, MAX_DATAGRAM, SocketRole};

/// The control ports of the two ends.
pub const LISTENER: SocketAddr = loopback(2);
const CALLER: SocketAddr = loopback(4);

const fn loopback(port: u16) -> SocketAddr {
    SocketAddr::new(std::net::IpAddr::V4(std::net::Ipv4Addr::LOCALHOST), port)
}

/// What the harness must know of a protocol.
pub struct FuzzedProtocol {
    /// Makes a datagram of the input's bytes. A good start helps the fuzzer get past the header.
    pub forge: fn(&[u8]) -> (SocketRole, Vec<u8>),
    /// Makes valid pieces for [`Endpoint::send`] of the input's bytes.
    pub pieces: fn(&[u8]) -> Vec<Vec<u8>>,
    /// Checks a datagram that we have sent.
    pub check_datagram: fn(&[u8]),
}

/// What an endpoint has done. It has one peer at most, since only one address reaches it.
#[derive(Default)]
struct Observer {
    in_flight: VecDeque<(SocketRole, Vec<u8>)>,
    is_in_session: bool,
    is_in_sysex: bool,
    sounding: SoundingNotes,
    actions: usize,
}

impl Actions for Observer {
    fn transmit(&mut self, socket: SocketRole, to: SocketAddr, datagram: &[u8]) {
        assert!(to.ip().is_loopback() && datagram.len() <= MAX_DATAGRAM);
        self.in_flight.push_back((socket, datagram.to_vec()));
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
                assert!(peer.recovered <= peer.lost && !self.is_in_sysex);
                assert_eq!(self.sounding.take().notes(), []);
                self.is_in_session = false;
            }
            EndpointEvent::Received { content, .. } => match content {
                Content::Short(short) => self.observe(&RawMessage::Short(short)),
                Content::Packet(packet) => self.observe(&RawMessage::Packet(packet)),
                Content::SysexPart(part) => {
                    assert_eq!(part.starts_with(&[0xF0]), !self.is_in_sysex);
                    let data = part.strip_prefix(&[0xF0]).unwrap_or(&part);
                    assert!(data.strip_suffix(&[0xF7]).unwrap_or(data).is_ascii());
                    self.is_in_sysex = !part.ends_with(&[0xF7]);
                }
            },
            EndpointEvent::Interrupted(_) => self.is_in_sysex = false,
            _ => {}
        }
    }
}

impl Observer {
    fn observe(&mut self, message: &RawMessage) {
        // A release has only a few note-offs for each key, however often it was struck.
        let is_ending = NoteEnding::of(message).is_some();
        for _ in 0..if is_ending { u8::MAX.div_ceil(MAX_NOTE_OFFS) } else { 1 } {
            self.sounding.observe(message);
        }
    }
}

struct Side {
    endpoint: Box<dyn Endpoint>,
    observer: Observer,
    peer: SocketAddr,
}

impl Side {
    fn receive(
        &mut self,
        mut from: SocketAddr,
        (socket, bytes): &(SocketRole, Vec<u8>),
        now: Instant,
    ) {
        from.set_port(from.port() + u16::from(*socket == SocketRole::Data));
        self.endpoint.receive(*socket, from, bytes, &mut self.observer, now);
    }

    /// Receives all that the other side has sent.
    fn receive_all(&mut self, other: &mut Self, protocol: &FuzzedProtocol, now: Instant) {
        for datagram in other.observer.in_flight.drain(..) {
            (protocol.check_datagram)(&datagram.1);
            self.receive(self.peer, &datagram, now);
        }
    }

    fn poll(&mut self, now: Instant) {
        self.endpoint.poll(&mut self.observer, now);
        assert!(self.endpoint.deadline().is_none_or(|deadline| deadline > now));
        assert_eq!(self.endpoint.peers().len(), usize::from(self.observer.is_in_session));
    }
}

/// `endpoints` are a listener that allows only loopback, and a caller of [`LISTENER`]. They first
/// get `undisturbed_rounds` round trips for their handshake.
pub fn run_session(
    protocol: &FuzzedProtocol,
    [listener, caller]: [Box<dyn Endpoint>; 2],
    undisturbed_rounds: u8,
    mut input: &[u8],
    mut now: Instant,
) {
    let mut sides = [
        Side { endpoint: listener, observer: Observer::default(), peer: CALLER },
        Side { endpoint: caller, observer: Observer::default(), peer: LISTENER },
    ];
    let [listener, caller] = &mut sides;
    caller.poll(now);
    for _ in 0..undisturbed_rounds {
        listener.receive_all(caller, protocol, now);
        caller.receive_all(listener, protocol, now);
    }

    while let Some(&[step, argument]) = input.split_off(..2) {
        let [side, other] =
            sides.get_disjoint_mut([0, 1].map(|n| n ^ usize::from(step & 1))).unwrap();
        let mut take = || input.split_off(..input.len().min(argument.into())).unwrap();
        match step >> 1 & 7 {
            0 => side.receive(side.peer, &(protocol.forge)(take()), now),
            1 => {
                let before = (side.observer.actions, side.endpoint.deadline());
                side.receive(([192, 0, 2, 1], 1).into(), &(protocol.forge)(take()), now);
                assert_eq!((side.observer.actions, side.endpoint.deadline()), before);
            }
            2 => {
                let pieces = (protocol.pieces)(take());
                let pieces: Vec<&[u8]> = pieces.iter().map(Vec::as_slice).collect();
                for _ in 0..=step >> 4 {
                    side.endpoint.send(&pieces, &mut side.observer, now);
                }
            }
            3 => side.receive_all(other, protocol, now),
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
}
