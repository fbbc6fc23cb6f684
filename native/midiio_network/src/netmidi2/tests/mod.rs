//! Tests through the public interface, and what they share.

mod authentication;
mod discovery;
mod loss;
mod lossy_link;
mod other_peers;
mod scripted;
mod sessions;
mod strangers;
mod zmidi;

use std::time::Duration;

use super::{Caller, Entropy, Identity, Listener};
use crate::simulation::{LinkFaults, Network, Recording, address, ms};
use crate::{AllowList, CallError, Credentials, Endpoint, EndpointEvent};

const LISTENER: usize = 0;
const CALLER: usize = 1;

fn entropy() -> Entropy {
    let mut rng = fastrand::Rng::with_seed(1);
    Box::new(move |buffer| {
        rng.fill(buffer);
        true
    })
}

fn listener(credentials: Credentials) -> Listener {
    Listener::new(Identity::new("host", "H-1"), AllowList::LocalNetwork, credentials, entropy())
}

fn caller(credentials: Credentials, timeout: Duration, network: &Network) -> Caller {
    let identity = Identity::new("client", "C-1");
    Caller::new(identity, address(LISTENER), credentials, timeout, network.now)
}

/// A listener and a caller that are in session.
fn pair(seed: u64, faults: LinkFaults, uses_fec: bool) -> Network {
    let mut network = Network::new(seed, faults);
    network.add(listener(Credentials::NONE));
    network.add(caller(Credentials::NONE, Duration::from_secs(30), &network));
    for host in &mut network.hosts {
        host.endpoint.set_redundancy(uses_fec);
    }
    network.run_until(|network| network.hosts.iter().all(|host| host.endpoint.peers().len() == 1));
    network
}

/// A MIDI 2.0 control change whose value is `number`.
fn numbered(number: u32) -> Vec<u8> {
    [[0x40, 0xB0, 1, 0], number.to_be_bytes()].concat()
}

fn flush(network: &mut Network, host: usize) {
    network.run_until(|network| network.hosts[host].endpoint.is_flushed());
}

fn secret(text: &str) -> Credentials {
    Credentials { secret: Some(text.into()), user: None }
}

fn user(name: &str, password: &str) -> Credentials {
    Credentials { secret: None, user: Some((name.into(), password.into())) }
}

/// Runs until the caller's first event, and returns the listener's name or the caller's error.
fn outcome(network: &mut Network, caller: usize) -> Result<String, CallError> {
    network.run_until(|network| !network.hosts[caller].recording.events.is_empty());
    match &network.hosts[caller].recording.events[0] {
        EndpointEvent::PeerJoined(peer) => Ok(peer.name.clone()),
        EndpointEvent::CallFailed(error) => Err(*error),
        other => panic!("{other:?}"),
    }
}

fn has_left(recording: &Recording) -> bool {
    matches!(recording.events.last(), Some(EndpointEvent::PeerLeft(_)))
}
