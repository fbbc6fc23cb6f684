//! Tests how sessions between our own two roles begin, keep time and end.

use std::time::{Duration, Instant};

use super::{CALLER, LISTENER, add_caller, connect, identity, messages};
use crate::rtpmidi::Listener;
use crate::simulation::{LinkFaults, Network, address, ms, seeds};
use crate::{AllowList, CallError, EndpointEvent};

fn has_left(network: &Network, host: usize) -> bool {
    matches!(network.hosts[host].recording.events.last(), Some(EndpointEvent::PeerLeft(_)))
}

#[test]
fn each_end_knows_the_others_name_address_and_round_trip() {
    let network = connect(1, LinkFaults { delay: ms(7), ..LinkFaults::default() });
    for (host, other, name) in [(LISTENER, CALLER, "Keys"), (CALLER, LISTENER, "Stage")] {
        let peer = &network.hosts[host].endpoint.peers()[0];
        assert_eq!((peer.name.as_str(), peer.address), (name, address(other)));
        assert_eq!(peer.round_trip, Some(ms(14)));
    }
}

#[test]
fn a_message_has_the_time_at_which_it_was_sent() {
    for seed in seeds(20) {
        let faults = LinkFaults { delay: ms(20), jitter: ms(1), ..LinkFaults::default() };
        let mut network = connect(seed, faults);
        for (sender, receiver) in [(CALLER, LISTENER), (LISTENER, CALLER)] {
            let sent_at = network.now;
            network.faults.jitter = ms(15);
            network.send(sender, &[[0xF8]]);
            network.faults = faults;
            network.run_for(ms(100));
            let EndpointEvent::Received { at, .. } = network.hosts[receiver].recording.events[0]
            else {
                panic!("seed {seed}");
            };
            let error = at.max(sent_at) - at.min(sent_at);
            assert!(error <= Duration::from_micros(800), "seed {seed}: {error:?}");
        }
    }
}

#[test]
fn an_idle_session_sends_only_its_clock_packets() {
    let mut network = connect(1, LinkFaults::default());
    network.send(CALLER, &messages("903C64"));
    network.run_for(Duration::from_secs(5));
    let total = |network: &Network| network.hosts.iter().map(|it| it.datagrams_sent).sum::<usize>();
    let before = total(&network);
    network.run_for(Duration::from_secs(600));
    // Each end starts an exchange of three packets every 10 s.
    assert_eq!(total(&network) - before, 2 * 3 * 60);
}

#[test]
fn an_idle_session_survives_a_bad_link() {
    for seed in seeds(10) {
        let mut network = connect(seed, LinkFaults::lossy(0.3));
        network.run_for(Duration::from_secs(3600));
        assert!(network.hosts.iter().all(|host| host.recording.events.is_empty()), "seed {seed}");
    }
}

#[test]
fn a_goodbye_releases_the_peers_notes_and_pedals() {
    for (leaver, other) in [(CALLER, LISTENER), (LISTENER, CALLER)] {
        let mut network = connect(1, LinkFaults { delay: ms(1), ..LinkFaults::default() });
        network.faults.loss = 1.0;
        network.send(leaver, &messages("B1407F 913C64"));
        network.faults.loss = 0.0;
        network.call(leaver, |endpoint, actions, now| endpoint.close(actions, now));
        network.run_for(ms(5));
        let received = network.hosts[other].recording.received();
        assert_eq!(received, messages("B1407F 913C64 813C00 B14000"));
        assert!(has_left(&network, other) && network.hosts[leaver].endpoint.has_ended());
    }
}

#[test]
fn a_caller_that_closes_at_once_still_waits_for_its_messages_to_arrive() {
    let mut network = Network::new(1, LinkFaults { delay: ms(5), ..LinkFaults::default() });
    let identity = identity(&mut network, "Stage");
    network.add(Listener::new(identity, AllowList::Any));
    add_caller(&mut network, "Keys");
    network.run_until(|network| !network.hosts[CALLER].endpoint.peers().is_empty());
    network.faults.loss = 1.0;
    network.send(CALLER, &messages("C005"));
    network.call(CALLER, |endpoint, actions, now| endpoint.close(actions, now));
    network.faults.loss = 0.0;
    network.run_for(ms(100));
    assert_eq!(network.hosts[LISTENER].recording.received(), messages("C005"));
    assert!(has_left(&network, LISTENER));
}

#[test]
fn closing_does_not_wait_long_for_a_dead_peer() {
    let mut network = connect(1, LinkFaults::default());
    network.hosts[LISTENER].is_dead = true;
    network.send(CALLER, &messages("F8"));
    network.call(CALLER, |endpoint, actions, now| endpoint.close(actions, now));
    network.run_for(ms(500));
    assert!(network.hosts[CALLER].endpoint.has_ended());
}

#[test]
fn the_notes_of_a_peer_that_dies_end_within_ten_seconds() {
    for (dying, other) in [(CALLER, LISTENER), (LISTENER, CALLER)] {
        let mut network = connect(1, LinkFaults::default());
        network.send(dying, &messages("903C64"));
        network.hosts[dying].is_dead = true;
        network.run_for(ms(9_900));
        assert!(!has_left(&network, other));
        network.run_for(ms(100));
        assert_eq!(network.hosts[other].recording.received(), messages("903C64 803C00"));
        assert!(has_left(&network, other));
    }
}

#[test]
fn a_dead_peer_only_slows_the_others() {
    let mut network = connect(1, LinkFaults::default());
    let second = add_caller(&mut network, "Second");
    network.run_for(ms(100));
    network.hosts[CALLER].is_dead = true;
    let began = network.now;
    for _ in 0..1000 {
        network.send(LISTENER, &[[0xF8]]);
    }
    network.run_for(ms(1));
    assert_eq!(network.hosts[second].recording.received().len(), 1000);
    assert!(network.now - began < ms(1100));
}

#[test]
fn a_peer_that_joins_inside_a_sysex_gets_none_of_it() {
    let mut network = connect(1, LinkFaults::default());
    network.send(LISTENER, &messages("F0 7D01"));
    let late = add_caller(&mut network, "Late");
    network.run_for(ms(100));
    network.send(LISTENER, &messages("F8 02 F7 903C64"));
    network.run_for(ms(1));
    assert_eq!(network.hosts[CALLER].recording.received(), messages("F07D01 F8 02 F7 903C64"));
    assert_eq!(network.hosts[late].recording.received(), messages("F8 903C64"));
}

#[test]
fn a_sysex_that_is_given_up_is_cancelled() {
    let mut network = connect(1, LinkFaults::default());
    network.send(CALLER, &messages("F07D01 F07D02F7"));
    network.run_for(ms(1));
    let recording = &network.hosts[LISTENER].recording;
    assert_eq!(recording.received(), messages("F07D01 F07D02F7"));
    assert!(matches!(recording.events[1], EndpointEvent::Interrupted(_)));
}

fn call(allow: AllowList, is_closed: bool) -> (Vec<EndpointEvent>, usize, Duration) {
    let mut network = Network::new(1, LinkFaults::default());
    let began: Instant = network.now;
    let identity = identity(&mut network, "Stage");
    network.add(Listener::new(identity, allow));
    if is_closed {
        network.call(LISTENER, |endpoint, actions, now| endpoint.close(actions, now));
    }
    add_caller(&mut network, "Keys");
    network.run_until(|network| network.hosts[CALLER].endpoint.has_ended());
    let events = network.hosts[CALLER].recording.events.clone();
    (events, network.hosts[LISTENER].datagrams_sent, network.now - began)
}

#[test]
fn a_caller_outside_the_allow_list_gets_no_answer() {
    let failure = vec![EndpointEvent::CallFailed(CallError::NoAnswer)];
    assert_eq!(call(AllowList::Loopback, false), (failure, 0, Duration::from_secs(3)));
}

#[test]
fn a_refused_caller_gives_up_at_once() {
    let failure = vec![EndpointEvent::CallFailed(CallError::Refused("refused the invitation"))];
    assert_eq!(call(AllowList::Any, true), (failure, 1, ms(1)));
}

#[test]
fn messages_that_are_lost_just_before_a_goodbye_are_reported() {
    let mut network = connect(1, LinkFaults::default());
    network.faults.loss = 1.0;
    network.send(CALLER, &messages("F07D01F7"));
    network.call(CALLER, |endpoint, actions, now| endpoint.close(actions, now));
    network.run_for(ms(399));
    network.faults.loss = 0.0;
    network.run_for(ms(2));
    assert_eq!(network.hosts[LISTENER].recording.reported_lost(), 1);
    assert!(has_left(&network, LISTENER));
}
