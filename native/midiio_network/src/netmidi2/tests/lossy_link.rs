//! Two of our endpoints on the simulated link.

use midiio_core::ump::{Fragments, SysexFraming};

use super::*;
use crate::simulation::seeds;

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

/// Plays notes in bursts and with pauses, and returns the packets. Each is unique, and has its
/// index in its attribute field.
fn play(network: &mut Network, host: usize) -> Vec<Vec<u8>> {
    let note = |index: u16| {
        let status = if index.is_multiple_of(2) { 0x90 } else { 0x80 };
        let [high, low] = index.to_be_bytes();
        vec![0x40, status, (index / 2 % 128) as u8, 1, 0xFF, 0xFF, high, low]
    };
    let packets: Vec<_> = (0..1000).map(note).collect();
    let mut rest = packets.as_slice();
    while !rest.is_empty() {
        let count = if network.rng.u8(..20) == 0 { network.rng.usize(1..100) } else { 1 };
        network.send(host, rest.split_off(..count.min(rest.len())).unwrap());
        let pause = ms(network.rng.u64(..10));
        network.run_for(pause);
    }
    packets
}

#[test]
fn data_arrives_once_and_in_order_and_each_loss_is_repaired_or_reported() {
    for seed in seeds(60) {
        let faults = LinkFaults::lossy((seed % 30 + 1) as f64 / 100.0);
        // Long outages outlast the receiver's patience, so that some gaps stay.
        let faults = LinkFaults { longest_outage: ms(300 + 1700 * (seed % 2)), ..faults };
        let mut network = pair(seed, faults, seed % 4 < 2);
        let (from, to) = if seed % 3 == 0 { (LISTENER, CALLER) } else { (CALLER, LISTENER) };
        let sent = play(&mut network, from);
        network.run_for(ms(6000));

        let recording = &network.hosts[to].recording;
        let (mut next, mut may_skip, mut sounding) = (0, false, [false; 128]);
        for event in &recording.events[1..] {
            match event {
                EndpointEvent::PacketsLost(_) => may_skip = true,
                EndpointEvent::Interrupted(_) => {}
                EndpointEvent::Received { content: crate::Content::Packet(packet), .. } => {
                    sounding[usize::from(packet[2])] = packet[1] == 0x90;
                    // A release has no attribute.
                    if packet[3] == 1 {
                        let index = usize::from(u16::from_be_bytes([packet[6], packet[7]]));
                        assert!(index == next || (index > next && may_skip), "seed {seed}");
                        assert_eq!(**packet, sent[index]);
                        (next, may_skip) = (index + 1, false);
                    }
                }
                other => panic!("seed {seed}: {other:?}"),
            }
        }
        assert!(next == sent.len() || may_skip, "seed {seed}: the end was lost unnoticed");
        assert_eq!(sounding, [false; 128], "seed {seed}");
        let peer = &network.hosts[to].endpoint.peers()[0];
        assert_eq!(peer.lost - peer.recovered, recording.reported_lost() as u64, "seed {seed}");
    }
}

#[test]
fn what_is_flushed_has_arrived() {
    for seed in seeds(100) {
        let faults = LinkFaults { outages: 0.0, ..LinkFaults::lossy(0.3) };
        let mut network = pair(seed, faults, seed % 2 == 0);
        let packets: Vec<_> = (0..5).map(numbered).collect();
        for packet in &packets {
            network.send(CALLER, &[packet]);
        }
        flush(&mut network, CALLER);
        assert_eq!(network.hosts[LISTENER].recording.received(), packets, "seed {seed}");
    }
}

#[test]
fn a_sysex_larger_than_the_retransmit_buffer_arrives_whole() {
    let sysex = [vec![0xF0], (0..1 << 20).map(|n| (n % 127) as u8).collect(), vec![0xF7]].concat();
    let fragments = Fragments::sysex7(0, SysexFraming::Standard, sysex);
    let packets: Vec<_> = fragments.map(|packet| packet.to_vec()).collect();
    let mut network = pair(seeds(1).start, LinkFaults::lossy(0.1), true);
    network.send(CALLER, &packets);
    flush(&mut network, CALLER);
    assert!(network.hosts[LISTENER].recording.received() == packets);
}

#[test]
fn heavy_loss_does_not_end_an_idle_session() {
    for seed in seeds(10) {
        let mut network = pair(seed, LinkFaults::lossy(0.3), true);
        network.run_for(Duration::from_secs(600));
        assert!(network.hosts.iter().all(|host| host.endpoint.peers().len() == 1), "seed {seed}");
    }
}
