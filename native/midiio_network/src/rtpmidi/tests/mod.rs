//! Tests of RTP-MIDI, in simulated time.
//!
//! `sessions` and `lossy_link` run our two roles against each other. `foreign_peer` plays the other
//! end by hand, with the bytes that other implementations send.

mod foreign_peer;
mod lossy_link;
mod sessions;
mod song;
mod synth;

use std::time::Duration;

use super::{Caller, Identity, Listener};
use crate::AllowList;
use crate::simulation::{LinkFaults, Network, address};

/// The hosts of [`connect`].
const LISTENER: usize = 0;
const CALLER: usize = 1;

fn hex(text: &str) -> Vec<u8> {
    let digits: Vec<u8> = text.bytes().filter(|byte| !byte.is_ascii_whitespace()).collect();
    let byte = |pair| u8::from_str_radix(std::str::from_utf8(pair).unwrap(), 16).unwrap();
    digits.chunks(2).map(byte).collect()
}

/// Decodes messages that are separated by spaces.
fn messages(text: &str) -> Vec<Vec<u8>> {
    text.split_whitespace().map(hex).collect()
}

fn identity(network: &mut Network, name: &str) -> Identity {
    Identity::new(name, network.rng.u128(..), network.now)
}

fn add_caller(network: &mut Network, name: &str) -> usize {
    let identity = identity(network, name);
    network.add(Caller::new(identity, address(LISTENER), Duration::from_secs(3), network.now))
}

/// A listener and a caller that have a session, and have compared their clocks.
fn connect(seed: u64, faults: LinkFaults) -> Network {
    let mut network = Network::new(seed, faults);
    let identity = identity(&mut network, "Stage");
    network.add(Listener::new(identity, AllowList::Any));
    add_caller(&mut network, "Keys");
    network.run_for(Duration::from_secs(6));
    for host in &mut network.hosts {
        assert_eq!(host.endpoint.peers().len(), 1, "seed {seed}");
        host.recording.events.clear();
    }
    network
}
