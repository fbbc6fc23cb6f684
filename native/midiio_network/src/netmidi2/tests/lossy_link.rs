//! Two of our endpoints on the simulated link.

use super::*;
use crate::simulation::{ms, seeds};

#[test]
fn a_long_stream_arrives_exactly_at_ten_percent_loss() {
    let packets: Vec<_> = (0..100_000).map(numbered).collect();
    // Without FEC each packet takes a number, so the numbers wrap.
    for (seed, uses_fec) in seeds(2).zip([true, false]) {
        let mut network = pair(seed, LinkFaults::lossy(0.1), uses_fec);
        network.send(CALLER, &packets);
        flush(&mut network, CALLER);
        let listener = &network.hosts[LISTENER];
        assert_eq!(listener.recording.reported_lost(), 0, "seed {seed}");
        assert!(listener.recording.received() == packets, "seed {seed}");
        let peer = &listener.endpoint.peers()[0];
        assert!(peer.lost > 0 && peer.lost == peer.recovered, "{peer:?}");
    }
}

#[test]
fn a_burst_goes_at_the_pace_of_the_pings() {
    let packets: Vec<_> = (0..50_000).map(numbered).collect();
    let mut network = pair(0, LinkFaults { delay: ms(1) / 10, ..LinkFaults::default() }, true);
    let start = network.now;
    network.send(LISTENER, &packets);
    flush(&mut network, LISTENER);
    // With no acknowledgements the window would take more than two seconds.
    assert!(network.now - start < ms(100), "{:?}", network.now - start);
    assert!(network.hosts[CALLER].recording.received() == packets);
    assert_eq!(network.hosts[CALLER].endpoint.peers()[0].lost, 0);
}
