//! Both roles against `zmidi-net`, an independent implementation, on the simulated link.

use std::net::SocketAddr;
use std::time::Instant;

use midiio_core::ump::Packet;
use zmidi_net::{
    ByeReason, Capabilities, ClientConfig, EventKind, HostConfig, HostPolicy, PolicyKind,
    SessionConfig, SessionEvent,
};

use super::*;
use crate::simulation::seeds;
use crate::{Actions, Content, MAX_DATAGRAM, MAX_SEND, PeerId, PeerInfo, SocketRole};

/// The crate's default buffers are sized for a microcontroller, so these are larger.
enum Role {
    Host(Box<zmidi_net::Host<1, 128, 4096, 16>>),
    Client(Box<zmidi_net::Client<1, 128, 4096, 16>>),
}

/// The two roles have the same methods, but no trait in common.
macro_rules! either {
    ($role:expr, $name:ident => $body:expr) => {
        match $role {
            Role::Host($name) => $body,
            Role::Client($name) => $body,
        }
    };
}

impl zmidi_net::Credentials for Credentials {
    fn random_nonce(&mut self) -> Option<[u8; 16]> {
        Some(std::array::from_fn(|index| 37_u8.wrapping_mul(index as u8)))
    }

    fn shared_secret(&mut self) -> Option<&[u8]> {
        self.secret.as_deref()
    }

    fn password(&mut self, name: &[u8]) -> Option<&[u8]> {
        self.user().filter(|user| user.0 == name).map(|user| user.1)
    }

    fn user(&mut self) -> Option<(&[u8], &[u8])> {
        self.user.as_ref().map(|(name, password)| (name.as_slice(), password.as_slice()))
    }
}

/// Lets the simulation drive `zmidi-net`.
struct Zmidi {
    role: Role,
    credentials: Credentials,
    peer: SocketAddr,
    start: Instant,
    poll_at: Instant,
    /// It resets the session at its first poll from this time on, in milliseconds.
    reset_at: Option<u64>,
}

impl Zmidi {
    fn new(index: usize, credentials: Credentials, now: Instant) -> Self {
        let identity = zmidi_net::Identity::new("zmidi", "Z-1").unwrap();
        let (auth, user_auth) = (credentials.secret.is_some(), credentials.user.is_some());
        let peer = address(1 - index);
        // By default it gives up after three requests, which at 10% loss leaves a rare gap.
        let mut session = SessionConfig::DEFAULT;
        session.stream.max_requests = 10;
        let role = if index == LISTENER {
            let policy = HostPolicy::new(match (auth, user_auth) {
                (true, _) => PolicyKind::SharedSecret,
                (_, true) => PolicyKind::UserList,
                _ => PolicyKind::Accept,
            });
            let config = HostConfig { policy, session, ..HostConfig::new(identity) };
            Role::Host(Box::new(zmidi_net::Host::new(config).unwrap()))
        } else {
            let capabilities = Capabilities { auth, user_auth };
            let config = ClientConfig { capabilities, session, ..ClientConfig::new(identity) };
            let mut client = Box::new(zmidi_net::Client::new(config).unwrap());
            client.connect(0, peer).unwrap();
            Role::Client(client)
        };
        Self { role, credentials, peer, start: now, poll_at: now, reset_at: None }
    }

    fn time(&self, now: Instant) -> u64 {
        (now - self.start).as_millis() as u64
    }
}

fn report(event: zmidi_net::Event, actions: &mut dyn Actions, at: Instant) {
    let (name, address) = (String::new(), event.peer);
    let peer = PeerInfo { name, address, round_trip: None, lost: 0, recovered: 0 };
    match event.kind {
        EventKind::Data(data) if data.delivers() => {
            for message in data.messages() {
                let bytes: Vec<_> = message.words().iter().flat_map(|w| w.to_be_bytes()).collect();
                let content = Content::Packet(Packet::first_of(&bytes).unwrap());
                actions.emit(EndpointEvent::Received { peer: PeerId(0), at, content });
            }
        }
        EventKind::Session(SessionEvent::Established { .. }) => {
            actions.emit(EndpointEvent::PeerJoined(peer));
        }
        EventKind::Session(SessionEvent::Closed(_)) => actions.emit(EndpointEvent::PeerLeft(peer)),
        EventKind::Session(SessionEvent::Nak(_)) | EventKind::Diagnostic(_) => {
            actions.emit(EndpointEvent::Malformed);
        }
        _ => {}
    }
}

impl Endpoint for Zmidi {
    fn receive(
        &mut self,
        socket: SocketRole,
        from: SocketAddr,
        datagram: &[u8],
        actions: &mut dyn Actions,
        now: Instant,
    ) {
        let (time, mut buffer) = (self.time(now), [0; MAX_DATAGRAM]);
        either!(&mut self.role, role => {
            let mut received = role.receive(time, from, datagram, &mut self.credentials);
            for event in received.by_ref() {
                report(event, actions, now);
            }
            while let Some((to, len)) = received.write_next(&mut buffer) {
                actions.transmit(socket, to, &buffer[..len]);
            }
        });
        self.poll(actions, now);
    }

    fn capacity(&self, _: Instant) -> usize {
        MAX_SEND
    }

    fn send(&mut self, pieces: &[&[u8]], actions: &mut dyn Actions, now: Instant) {
        let bytes = pieces.concat();
        let words: Vec<_> = bytes.as_chunks().0.iter().copied().map(u32::from_be_bytes).collect();
        either!(&mut self.role, role => role.send_ump(self.peer, &words).unwrap());
        self.poll(actions, now);
    }

    fn set_redundancy(&mut self, _: bool) {}

    fn is_flushed(&self) -> bool {
        true
    }

    fn poll(&mut self, actions: &mut dyn Actions, now: Instant) {
        let (time, mut buffer) = (self.time(now), [0; MAX_DATAGRAM]);
        let deadline = either!(&mut self.role, role => {
            if self.reset_at.take_if(|at| time >= *at).is_some() {
                role.reset(time, self.peer).unwrap();
            }
            for event in role.poll(time) {
                report(event, actions, now);
            }
            while let Some((to, len)) = role.write_pending(time, &mut buffer) {
                actions.transmit(SocketRole::Control, to, &buffer[..len]);
            }
            role.next_deadline()
        });
        self.poll_at = self.start + ms(deadline.unwrap_or(time + 1000).max(time + 1));
    }

    fn deadline(&self) -> Option<Instant> {
        Some(self.poll_at)
    }

    fn close(&mut self, actions: &mut dyn Actions, now: Instant) {
        let (time, reason) = (self.time(now), ByeReason::USER_TERMINATED);
        either!(&mut self.role, role => role.bye(time, self.peer, reason, "bye").unwrap());
        self.poll(actions, now);
    }

    fn has_ended(&self) -> bool {
        either!(&self.role, role => role.active_sessions() == 0)
    }

    fn peers(&self) -> Vec<PeerInfo> {
        Vec::new()
    }
}

/// A network in which we have the role `ours`, and `zmidi-net` the other.
fn connect(seed: u64, ours: usize, our_key: Credentials, their_key: Credentials) -> Network {
    connect_to(seed, ours, our_key, |now| Zmidi::new(1 - ours, their_key, now))
}

fn connect_to(
    seed: u64,
    ours: usize,
    our_key: Credentials,
    zmidi: impl FnOnce(Instant) -> Zmidi,
) -> Network {
    let mut network = Network::new(seed, LinkFaults { delay: ms(1), ..LinkFaults::default() });
    let zmidi = zmidi(network.now);
    if ours == LISTENER {
        network.add(listener(our_key));
        network.add(zmidi);
    } else {
        network.add(zmidi);
        network.add(caller(our_key, ms(3000), &network));
    }
    network.run_for(ms(1000));
    network
}

/// Sends packets in both directions, a few at a time, and returns them.
fn exchange(network: &mut Network, numbers: std::ops::Range<u32>) -> Vec<Vec<u8>> {
    let packets: Vec<_> = numbers.map(numbered).collect();
    for burst in packets.chunks(30) {
        for chunk in burst.chunks(3) {
            network.send(LISTENER, chunk);
            network.send(CALLER, chunk);
        }
        // It forgets a gap that is 128 commands old, so it needs time to repeat its requests.
        network.run_for(ms(200));
    }
    network.run_for(ms(3000));
    packets
}

#[test]
fn sessions_carry_data_stay_alive_and_end_in_each_role_with_each_method() {
    for key in [Credentials::NONE, secret("5483"), user("Rosalind", "RPBqBno"), user("Ann", "p")] {
        for (ours, closer) in [(0, 0), (0, 1), (1, 0), (1, 1)] {
            let mut network = connect(0, ours, key.clone(), key.clone());
            let packets = exchange(&mut network, 0..30);
            network.run_for(ms(30_000));
            let peer = &network.hosts[ours].endpoint.peers()[0];
            assert_eq!((&*peer.name, peer.round_trip, peer.lost), ("zmidi", Some(ms(2)), 0));
            network.call(closer, |endpoint, actions, now| endpoint.close(actions, now));
            network.run_for(ms(2));
            assert!(network.hosts[closer].endpoint.has_ended());
            for host in &network.hosts {
                assert_eq!(host.recording.received(), packets);
                assert!(has_left(&host.recording));
                assert!(!host.recording.events.contains(&EndpointEvent::Malformed));
            }
        }
    }
}

#[test]
fn wrong_credentials_get_no_session_in_either_role() {
    let keys = [(secret("a"), secret("b")), (user("a", "p"), user("a", "q"))];
    for (our_key, their_key) in keys.into_iter().chain([(user("a", "p"), user("b", "p"))]) {
        let mut network = connect(0, CALLER, our_key.clone(), their_key.clone());
        assert!(matches!(outcome(&mut network, CALLER), Err(CallError::Refused(_))));
        let network = connect(0, LISTENER, our_key, their_key);
        assert_eq!(network.hosts[LISTENER].recording.events, []);
    }
}

#[test]
fn data_goes_on_after_its_reset() {
    for ours in [LISTENER, CALLER] {
        let zmidi =
            |now| Zmidi { reset_at: Some(6000), ..Zmidi::new(1 - ours, Credentials::NONE, now) };
        let mut network = connect_to(0, ours, Credentials::NONE, zmidi);
        let before = exchange(&mut network, 0..30);
        network.run_for(ms(4000));
        let packets = [before, exchange(&mut network, 30..60)].concat();
        let is_release = |event: &EndpointEvent| matches!(event, EndpointEvent::Interrupted(_));
        assert!(network.hosts[ours].recording.events.iter().any(is_release));
        for host in &network.hosts {
            assert_eq!(host.recording.received(), packets);
        }
    }
}

#[test]
fn loss_is_repaired_in_both_directions() {
    for seed in seeds(8) {
        let ours = seed as usize % 2;
        let mut network = connect(seed, ours, secret("s"), secret("s"));
        network.faults = LinkFaults { outages: 0.0, ..LinkFaults::lossy(0.1) };
        let packets = exchange(&mut network, 0..1500);
        assert!(network.hosts[ours].recording.received() == packets, "seed {seed}");
        assert!(network.hosts[ours].endpoint.peers()[0].recovered > 0);
        // It delivers a repaired command after those that followed it.
        let mut received = network.hosts[1 - ours].recording.received();
        received.sort();
        assert!(received == packets, "seed {seed}: {} packets", received.len());
    }
}
