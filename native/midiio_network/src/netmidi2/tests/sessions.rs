//! How sessions begin, are reset and end.

use super::scripted::*;
use super::*;

#[test]
fn an_identity_is_cut_to_the_limits() {
    let identity = Identity::new(&"鍵".repeat(40), &"é\n1".repeat(20));
    assert_eq!((identity.name, identity.product_id), ("鍵".repeat(32), "__1".repeat(14)));
    assert_eq!(Identity::new("\0", ""), Identity::new("midiio", "midiio"));
}

#[test]
fn both_sides_learn_the_name_and_the_round_trip_and_then_only_ping() {
    let mut network = pair(0, LinkFaults { delay: ms(3), ..LinkFaults::default() }, true);
    network.run_for(ms(6));
    for (host, name) in network.hosts.iter_mut().zip(["client", "host"]) {
        let peer = &host.endpoint.peers()[0];
        assert_eq!((peer.name.as_str(), peer.round_trip), (name, Some(ms(6))));
        host.datagrams_sent = 0;
    }
    network.run_for(ms(21_000));
    // Ten pings, and ten replies.
    assert!(network.hosts.iter().all(|host| host.datagrams_sent == 20));
}

#[test]
fn a_flush_takes_one_round_trip_after_the_probe() {
    let mut network = pair(0, LinkFaults { delay: ms(3), ..LinkFaults::default() }, true);
    network.send(CALLER, &[numbered(0)]);
    let start = network.now;
    flush(&mut network, CALLER);
    assert_eq!(network.now - start, ms(1 + 6));
}

#[test]
fn a_dead_peer_holds_up_a_flush_for_two_seconds_and_is_released_after_ten() {
    let mut script = Script::in_session();
    script.receive(&data(0, NOTE_ON));
    script.send(&[NOTE_ON]);
    script.wait(1999);
    assert!(!script.endpoint.is_flushed());
    script.wait(101);
    assert!(script.endpoint.is_flushed());
    script.wait(7899);
    assert_eq!(script.delivered(), [NOTE_ON]);
    assert_eq!(script.wait(1), ["f0000400"]);
    assert_eq!(script.delivered(), [NOTE_ON, NOTE_OFF]);
    assert!(has_left(&script.recording));
}

#[test]
fn a_dead_peer_does_not_stop_the_data_for_the_others() {
    let mut network = pair(0, LinkFaults::default(), false);
    let other = network.add(caller(Credentials::NONE, ms(1000), &network));
    outcome(&mut network, other).unwrap();
    network.hosts[CALLER].is_dead = true;
    let packets: Vec<_> = (0..10_000).map(numbered).collect();
    network.send(LISTENER, &packets);
    flush(&mut network, LISTENER);
    assert_eq!(network.hosts[LISTENER].endpoint.peers().len(), 2);
    assert!(network.hosts[other].recording.received() == packets);
}

#[test]
fn closing_either_side_releases_the_notes_of_both() {
    for closer in [LISTENER, CALLER] {
        let mut network = pair(0, LinkFaults::default(), true);
        network.send(LISTENER, &[bytes(NOTE_ON)]);
        network.send(CALLER, &[bytes(NOTE_ON)]);
        network.run_for(ms(1));
        network.call(closer, |endpoint, actions, now| endpoint.close(actions, now));
        network.run_for(ms(1));
        for host in &network.hosts {
            assert_eq!(host.recording.received(), [bytes(NOTE_ON), bytes(NOTE_OFF)]);
            assert!(has_left(&host.recording));
        }
        assert!(network.hosts[CALLER].endpoint.has_ended());
        assert_eq!(network.hosts[LISTENER].endpoint.has_ended(), closer == LISTENER);
    }
}

#[test]
fn an_unanswered_bye_is_repeated_once() {
    let mut script = Script::in_session();
    assert_eq!(script.close(), ["f0000100"]);
    assert_eq!(script.receive(INVITATION), NOTHING);
    assert!(!script.endpoint.has_ended());
    assert_eq!(script.wait(300), ["f0000100"]);
    assert!(script.endpoint.has_ended());
}

#[test]
fn a_caller_repeats_its_invitation_and_then_cancels_it() {
    let mut script = Script::caller(Credentials::NONE);
    let invitation = "01030200 636c6965 6e740000 432d3100";
    assert_eq!(script.wait(1000), [invitation, invitation, invitation, "f0008000"]);
    assert_eq!(script.recording.events, [EndpointEvent::CallFailed(CallError::NoAnswer)]);
    assert!(script.endpoint.has_ended());
}

#[test]
fn a_caller_waits_one_minute_for_a_person() {
    for is_accepted in [true, false] {
        let mut script = Script::caller(Credentials::NONE);
        for _ in 0..59 {
            script.receive("11020100 686f7374 482d3100");
            script.wait(1000);
        }
        if is_accepted {
            script.receive(&format!("{ACCEPTED} {}", data(0, NOTE_ON)));
            assert_eq!(script.delivered(), [NOTE_ON]);
        }
        script.wait(1000);
        assert_eq!(script.endpoint.has_ended(), !is_accepted);
    }
}

#[test]
fn a_repeated_invitation_is_accepted_again_and_a_later_one_begins_a_new_session() {
    let mut script = Script::in_session();
    script.wait(600);
    assert_eq!(script.receive(INVITATION), [ACCEPTED]);
    script.receive(&data(0, NOTE_ON));
    assert_eq!(script.receive(INVITATION), [ACCEPTED]);
    script.wait(200);
    assert_eq!(script.receive(INVITATION), [ACCEPTED, "20010000 00000001 ff000000"]);
    script.receive(&data(0, NOTE_ON));
    assert_eq!(script.delivered(), [NOTE_ON, NOTE_OFF, NOTE_ON]);
    assert_eq!(script.endpoint.peers().len(), 1);
}

#[test]
fn an_idle_caller_notices_that_its_listener_has_restarted() {
    let mut network = pair(0, LinkFaults::default(), true);
    network.hosts[LISTENER].endpoint = Box::new(listener(Credentials::NONE));
    network.run_for(ms(2000));
    assert!(has_left(&network.hosts[CALLER].recording));
}

#[test]
fn a_reset_releases_the_notes_and_starts_the_numbers_again() {
    let mut script = Script::in_session();
    script.receive(&data(0, NOTE_ON));
    script.send(&[NOTE_ON]);
    assert_eq!(script.receive("82000000"), ["83000000", "20010000 00000003 ff000000"]);
    script.receive(&data(0, "10f80000"));
    assert_eq!(script.delivered(), [NOTE_ON, NOTE_OFF, "10f80000"]);
    assert_eq!(script.send(&[NOTE_OFF]), [format!("ff000000 {}", data(1, NOTE_OFF))]);
}

#[test]
fn a_reset_reply_that_was_not_asked_for_brings_a_reset_and_data_waits_for_it() {
    let mut script = Script::in_session();
    script.receive("83000000");
    assert_eq!(script.send(&[NOTE_ON]), NOTHING);
    assert_eq!(script.wait(300), ["82000000", "82000000"]);
    assert_eq!(script.receive("83000000")[1..], [data(1, NOTE_ON)]);
    script.receive("83000000");
    assert!(!script.wait(1000).contains(&"82000000".to_owned()));

    script.receive("83000000");
    assert_eq!(script.wait(2000).last().unwrap(), "f0000400");
    assert!(has_left(&script.recording));
}

#[test]
fn a_command_that_cannot_be_read_gets_a_nak_and_ends_nothing() {
    let mut script = Script::in_session();
    let datagram = format!("55010000 00000000 {}", data(0, NOTE_ON));
    assert_eq!(script.receive(&datagram), ["8f010100 55010000"]);
    assert_eq!(script.receive("ff020001 20903c40"), ["8f010300 ff020001"]);
    assert_eq!(script.recording.events.last(), Some(&EndpointEvent::Malformed));
    assert_eq!(script.receive("8f000100"), NOTHING);
    assert_eq!(script.receive(&"55000000".repeat(300)), [["8f010100 55000000"; 8].join(" ")]);
    assert_eq!(script.delivered(), [NOTE_ON]);
    assert_eq!(script.endpoint.peers().len(), 1);
}

#[test]
fn a_repeated_reset_loses_nothing_that_was_sent_since_the_first() {
    let mut script = Script::in_session();
    script.receive("82000000");
    script.send(&[NOTE_ON]);
    script.wait(300);
    let sent = script.receive("82000000");
    assert!(sent[0] == "83000000" && sent.concat().contains(&data(1, NOTE_ON)), "{sent:?}");
    // Data shows that the peer has had the reply, so the next reset is a new one.
    script.receive("ff000000");
    script.receive("82000000");
    assert!(script.send(&[NOTE_OFF])[0].ends_with(&data(1, NOTE_OFF)));
}

#[test]
fn data_that_is_dropped_during_our_reset_is_reported() {
    let mut script = Script::in_session();
    script.receive("83000000 ff000000");
    assert_eq!(script.recording.reported_lost(), 0);
    script.receive(&data(1, NOTE_ON));
    script.receive(&data(1, NOTE_ON));
    assert_eq!((script.delivered().len(), script.recording.reported_lost()), (0, 1));
}

#[test]
fn a_late_copy_of_an_invitation_replays_nothing_and_both_directions_go_on() {
    let mut network = pair(0, LinkFaults::default(), true);
    let packets: Vec<_> = (0..6).map(numbered).collect();
    let exchange = |network: &mut Network, packets: &[Vec<u8>]| {
        for packet in packets {
            network.send(CALLER, &[packet]);
            network.send(LISTENER, &[packet]);
            network.run_for(ms(300));
        }
    };
    exchange(&mut network, &packets[..3]);
    let invitation = [b"MIDI".to_vec(), bytes(INVITATION)].concat();
    network.call(LISTENER, |endpoint, actions, now| {
        endpoint.receive(crate::SocketRole::Control, address(CALLER), &invitation, actions, now);
    });
    network.run_for(ms(2000));
    exchange(&mut network, &packets[3..]);
    for host in &network.hosts {
        assert_eq!(host.recording.received(), packets);
    }
}

#[test]
fn a_caller_repeats_its_invitation_only_slowly_while_a_person_is_asked() {
    let mut script = Script::caller(Credentials::NONE);
    script.receive("11020100 686f7374 482d3100");
    assert_eq!(script.wait(1999), NOTHING);
    assert_eq!(script.wait(2001).len(), 2);
}
