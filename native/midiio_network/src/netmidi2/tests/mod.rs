//! Tests through the public interface, and what they share.

mod lossy_link;

use std::time::Duration;

use super::{Caller, Entropy, Identity, Listener};
use crate::simulation::{LinkFaults, Network, address};
use crate::{AllowList, Credentials};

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
