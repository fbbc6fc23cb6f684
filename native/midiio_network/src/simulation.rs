//! A simulated network on which the tests run endpoints, in simulated time and from a seed.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use fastrand::Rng;

use crate::{Actions, Content, Endpoint, EndpointEvent, MAX_DATAGRAM, SocketRole};

/// The control port of every simulated host.
const CONTROL_PORT: u16 = 5004;

pub const fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

/// The control address of the host with this index.
pub fn address(host: usize) -> SocketAddr {
    SocketAddr::from(([10, 0, 0, host as u8 + 1], CONTROL_PORT))
}

/// The seeds for a property. They are the same in every run, unless `MIDIIO_SIMULATION_SEED` is
/// set to a number.
pub fn seeds(count: u64) -> std::ops::Range<u64> {
    let first = std::env::var("MIDIIO_SIMULATION_SEED").map_or(0, |text| text.parse().unwrap());
    first * count..(first + 1) * count
}

/// What the link does to datagrams. The default is a perfect link with no delay.
#[derive(Clone, Copy, Debug, Default)]
pub struct LinkFaults {
    /// The share of datagrams that are lost one at a time.
    pub loss: f64,
    /// The chance that a datagram begins an outage of up to `longest_outage`, in both directions.
    pub outages: f64,
    pub longest_outage: Duration,
    /// The share of datagrams that arrive twice.
    pub duplicates: f64,
    pub delay: Duration,
    /// Each datagram is delayed by up to this much more, which reorders them.
    pub jitter: Duration,
}

impl LinkFaults {
    /// A bad link with this share of single losses, and with outages, duplicates and reordering.
    pub fn lossy(loss: f64) -> Self {
        Self {
            loss,
            outages: 0.002,
            longest_outage: ms(300),
            duplicates: 0.03,
            delay: ms(2),
            jitter: ms(3),
        }
    }
}

/// A datagram that a host has sent.
#[derive(Clone, Debug)]
pub struct Datagram {
    pub socket: SocketRole,
    pub to: SocketAddr,
    pub bytes: Vec<u8>,
}

/// Collects what an endpoint does. A test can also pass it to an endpoint directly.
#[derive(Default)]
pub struct Recording {
    pub sent: Vec<Datagram>,
    pub events: Vec<EndpointEvent>,
}

impl Actions for Recording {
    fn transmit(&mut self, socket: SocketRole, to: SocketAddr, datagram: &[u8]) {
        assert!(datagram.len() <= MAX_DATAGRAM, "a datagram of {} bytes", datagram.len());
        self.sent.push(Datagram { socket, to, bytes: datagram.to_vec() });
    }

    fn emit(&mut self, event: EndpointEvent) {
        self.events.push(event);
    }
}

impl Recording {
    /// The bytes of each message, packet or part of a SysEx that was received.
    pub fn received(&self) -> Vec<Vec<u8>> {
        let bytes = |event: &EndpointEvent| match event {
            EndpointEvent::Received { content, .. } => Some(match content {
                Content::Short(short) => short.to_vec(),
                Content::SysexPart(part) => part.clone(),
                Content::Packet(packet) => packet.to_vec(),
            }),
            _ => None,
        };
        self.events.iter().filter_map(bytes).collect()
    }

    /// How many packets were reported as lost.
    pub fn reported_lost(&self) -> usize {
        let count = |event: &EndpointEvent| match event {
            EndpointEvent::PacketsLost(count) => *count,
            _ => 0,
        };
        self.events.iter().map(count).sum()
    }
}

pub struct Host {
    pub endpoint: Box<dyn Endpoint>,
    /// All of its events, and the datagrams that are not on the link yet.
    pub recording: Recording,
    /// How many datagrams it has sent.
    pub datagrams_sent: usize,
    /// A host that has died neither receives nor polls.
    pub is_dead: bool,
}

/// Hosts that are all connected by one link. The host with index `n` is at `address(n)`.
pub struct Network {
    pub hosts: Vec<Host>,
    pub faults: LinkFaults,
    pub now: Instant,
    pub rng: Rng,
    /// The datagrams on the link with their senders, by time of arrival and then order of sending.
    in_flight: BTreeMap<(Instant, u64), (usize, Datagram)>,
    launched: u64,
    outage_ends: Instant,
}

impl Network {
    pub fn new(seed: u64, faults: LinkFaults) -> Self {
        let now = Instant::now();
        Self {
            hosts: Vec::new(),
            faults,
            now,
            rng: Rng::with_seed(seed),
            in_flight: BTreeMap::new(),
            launched: 0,
            outage_ends: now,
        }
    }

    /// Adds a host, and returns its index.
    pub fn add(&mut self, endpoint: impl Endpoint + 'static) -> usize {
        self.hosts.push(Host {
            endpoint: Box::new(endpoint),
            recording: Recording::default(),
            datagrams_sent: 0,
            is_dead: false,
        });
        self.hosts.len() - 1
    }

    /// Calls a host's endpoint, and puts what it sends on the link.
    pub fn call(
        &mut self,
        host: usize,
        call: impl FnOnce(&mut dyn Endpoint, &mut Recording, Instant),
    ) {
        let Host { endpoint, recording, datagrams_sent, .. } = &mut self.hosts[host];
        call(&mut **endpoint, recording, self.now);
        *datagrams_sent += recording.sent.len();
        for datagram in std::mem::take(&mut recording.sent) {
            self.launch(host, datagram);
        }
    }

    /// Sends as a driver does: it waits for capacity, and offers no more than that at once.
    pub fn send(&mut self, host: usize, pieces: &[impl AsRef<[u8]>]) {
        let pieces: Vec<&[u8]> = pieces.iter().map(AsRef::as_ref).collect();
        let mut rest = pieces.as_slice();
        while !rest.is_empty() {
            self.run_until(|network| network.hosts[host].endpoint.capacity(network.now) > 0);
            let (capacity, mut len) = (self.hosts[host].endpoint.capacity(self.now), 0);
            let fitting = rest.iter().take_while(|piece| {
                len += piece.len();
                len <= capacity
            });
            let batch = rest.split_off(..fitting.count().max(1)).unwrap();
            self.call(host, |endpoint, actions, now| endpoint.send(batch, actions, now));
        }
    }

    /// Runs in steps of 1 ms until the condition holds. It fails after two simulated minutes.
    pub fn run_until(&mut self, condition: impl Fn(&Self) -> bool) {
        let give_up_at = self.now + Duration::from_secs(120);
        while !condition(self) {
            assert!(self.now < give_up_at, "the condition never held");
            self.run_for(ms(1));
        }
    }

    /// Delivers datagrams and polls the hosts, exactly at their deadlines.
    pub fn run_for(&mut self, duration: Duration) {
        let end = self.now + duration;
        loop {
            let arrival = self.in_flight.keys().next().map(|(at, _)| *at);
            let alive = self.hosts.iter().enumerate().filter(|(_, host)| !host.is_dead);
            let poll = alive.filter_map(|(n, host)| Some((host.endpoint.deadline()?, n))).min();
            match (arrival, poll) {
                (Some(at), _) if at <= end && poll.is_none_or(|(due, _)| at <= due) => {
                    self.now = self.now.max(at);
                    self.deliver_next();
                }
                (_, Some((due, host))) if due <= end => {
                    self.now = self.now.max(due);
                    self.call(host, |endpoint, actions, now| {
                        endpoint.poll(actions, now);
                        assert!(endpoint.deadline().is_none_or(|next| next > now), "a busy loop");
                    });
                }
                _ => break,
            }
        }
        self.now = end;
    }

    fn launch(&mut self, sender: usize, datagram: Datagram) {
        let faults = self.faults;
        if self.rng.f64() < faults.outages && self.now >= self.outage_ends {
            self.outage_ends = self.now + faults.longest_outage.mul_f64(self.rng.f64());
        }
        if self.now < self.outage_ends || self.rng.f64() < faults.loss {
            return;
        }
        let copies = if self.rng.f64() < faults.duplicates { 2 } else { 1 };
        for _ in 0..copies {
            let arrival = self.now + faults.delay + faults.jitter.mul_f64(self.rng.f64());
            self.launched += 1;
            self.in_flight.insert((arrival, self.launched), (sender, datagram.clone()));
        }
    }

    fn deliver_next(&mut self) {
        let (_, (sender, datagram)) = self.in_flight.pop_first().unwrap();
        let from_port = CONTROL_PORT + u16::from(datagram.socket == SocketRole::Data);
        let from = SocketAddr::new(address(sender).ip(), from_port);
        let socket = match datagram.to.port() {
            CONTROL_PORT => SocketRole::Control,
            _ => SocketRole::Data,
        };
        let receiver = (0..self.hosts.len()).find(|&n| address(n).ip() == datagram.to.ip());
        if let Some(receiver) = receiver.filter(|&n| !self.hosts[n].is_dead) {
            self.call(receiver, |endpoint, actions, now| {
                endpoint.receive(socket, from, &datagram.bytes, actions, now);
            });
        }
    }
}
