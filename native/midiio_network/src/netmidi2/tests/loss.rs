//! Examples of how loss is repaired or reported.

use super::scripted::*;
use super::*;
use crate::netmidi2::history::{MAX_BYTES, MAX_COMMANDS};

const CLOCK: &str = "10f80000";

fn clocks(numbers: std::ops::Range<u16>) -> String {
    numbers.map(|number| data(number, CLOCK)).collect::<Vec<_>>().join(" ")
}

#[test]
fn a_datagram_repeats_two_commands_and_a_probe_follows_the_last() {
    let mut script = Script::in_session();
    script.send(&[CLOCK]);
    script.send(&[CLOCK]);
    assert_eq!(script.send(&[CLOCK]), [clocks(1..4)]);
    assert_eq!(script.wait(1), [format!("20010000 00000005 {} ff000004", clocks(2..4))]);
    // A reply that comes with a request confirms nothing from there on.
    assert_eq!(script.receive("21010000 00000005 80010001 00010000"), [clocks(1..3)]);
    assert!(!script.endpoint.is_flushed());
    assert_eq!(script.wait(10).len(), 1);
    script.receive("21010000 00000007");
    assert!(script.endpoint.is_flushed());
}

#[test]
fn a_command_that_arrives_only_as_a_repeat_counts_as_recovered() {
    let mut script = Script::in_session();
    for numbers in [0..1, 0..2, 0..3, 2..5, 3..6] {
        assert_eq!(script.receive(&clocks(numbers)), NOTHING);
    }
    assert_eq!((script.delivered().len(), script.counts()), (6, (1, 1)));
}

#[test]
fn data_waits_behind_a_gap_until_it_is_retransmitted() {
    let mut script = Script::in_session();
    script.receive(&clocks(0..1));
    script.receive(&data(3, NOTE_OFF));
    assert_eq!(script.wait(5), ["80010001 00020000"]);
    assert_eq!(script.receive("20010000 00000009"), ["21010000 00000009 80010001 00020000"]);
    script.receive(&format!("{} {}", data(1, NOTE_ON), clocks(2..3)));
    assert_eq!(script.delivered(), [CLOCK, NOTE_ON, CLOCK, NOTE_OFF]);
    assert_eq!((script.counts(), script.recording.reported_lost()), ((2, 2), 0));
}

#[test]
fn a_gap_that_stays_is_reported_and_releases_the_notes() {
    let endings: [fn(&mut Script) -> Vec<String>; _] = [
        |script| script.wait(995),
        |script| script.receive("81010100 00010000"),
        |script| script.receive("81010100 00030000"),
        |script| [script.receive("8f010100 80010001"), script.wait(0)].concat(),
        |script| script.receive("82000000"),
        |script| script.receive("f0000100"),
    ];
    for end in endings {
        let mut script = Script::in_session();
        script.receive(&format!("{} {}", data(0, NOTE_ON), data(3, CLOCK)));
        script.wait(5);
        // This is about an earlier gap.
        script.receive("81010100 00000000");
        assert_eq!(script.delivered(), [NOTE_ON]);
        end(&mut script);
        assert_eq!(script.delivered(), [NOTE_ON, NOTE_OFF, CLOCK]);
        assert_eq!(script.recording.reported_lost(), 2);
    }
}

#[test]
fn the_rest_of_a_sysex_with_a_hole_is_dropped() {
    let sysex7 = |position, group| format!("3{group}{position}10100 00000000");
    let sysex8 = |position, id| format!("50{position}20{id}01 00000000 00000000 00000000");
    for fragment in [sysex7 as fn(u8, u8) -> String, sysex8] {
        let mut script = Script::in_session();
        script.receive(&data(0, &[fragment(1, 0), fragment(1, 1)].join(" ")));
        let rest = [(2, 0), (3, 0), (1, 0), (2, 1), (3, 0), (3, 1)];
        script.receive(&data(2, &rest.map(|(at, stream)| fragment(at, stream)).join(" ")));
        script.wait(1000);
        let expected = [fragment(1, 0), fragment(1, 1), fragment(1, 0), fragment(3, 0)];
        assert_eq!(script.delivered(), expected);
    }
}

#[test]
fn a_command_that_ends_inside_a_packet_is_malformed_and_releases_the_notes() {
    let mut script = Script::in_session();
    script.receive(&data(0, &format!("{NOTE_ON} 40803c00")));
    assert_eq!(script.delivered(), [NOTE_ON, NOTE_OFF]);
    assert!(script.recording.events.contains(&EndpointEvent::Malformed));
}

#[test]
fn no_more_than_the_limits_wait_behind_a_gap() {
    for (per_command, limit) in [(1, MAX_COMMANDS), (255, MAX_BYTES / 1020)] {
        let (mut script, packets) = (Script::in_session(), CLOCK.repeat(per_command));
        for number in 0..limit as u16 {
            script.receive(&data(number + 2, &packets));
        }
        assert_eq!(script.recording.reported_lost(), 0);
        script.receive(&data(limit as u16 + 2, &packets));
        assert_eq!(script.recording.reported_lost(), 2);
    }
}

#[test]
fn a_request_for_what_is_not_kept_gets_an_error() {
    let mut script = Script::in_session();
    assert_eq!(script.receive("80010009 00010000"), ["81010100 00090000"]);
    script.endpoint.set_redundancy(false);
    script.send(&[CLOCK; MAX_COMMANDS + 5]);
    assert_eq!(script.receive("80010001 00010000"), ["81010100 00010000"]);
    assert!(script.receive("80010006 00010000")[0].ends_with(&clocks(6..8)));
}

#[test]
fn a_flood_of_requests_gets_one_window_of_datagrams() {
    let mut script = Script::in_session();
    script.send(&[CLOCK; 200]);
    let requests = "80010000 00000000".repeat(170);
    let answers: usize = (0..20).map(|_| script.receive(&requests).len()).sum();
    assert!((1..=64).contains(&answers), "{answers}");
    assert!(script.endpoint.capacity(script.now) > 0);
}

#[test]
fn a_gap_of_more_than_half_the_numbers_is_not_taken_for_old_data() {
    // Without FEC, a busy sender gets this far in an outage that its session survives.
    let mut script = Script::in_session();
    script.receive(&data(0, NOTE_ON));
    script.receive(&data(40_001, CLOCK));
    script.wait(1000);
    assert_eq!(script.delivered(), [NOTE_ON, NOTE_OFF, CLOCK]);
    assert_eq!(script.recording.reported_lost(), 40_000);
    script.receive(&data(40_001 - MAX_COMMANDS as u16, NOTE_ON));
    script.wait(1000);
    assert_eq!(script.delivered().len(), 3);
}

#[test]
fn data_that_is_lost_just_before_a_bye_is_reported() {
    let mut network = pair(1, LinkFaults::default(), true);
    network.faults.loss = 1.0;
    network.send(CALLER, &[numbered(1)]);
    flush(&mut network, CALLER);
    network.faults.loss = 0.0;
    network.call(CALLER, |endpoint, actions, now| endpoint.close(actions, now));
    network.run_for(ms(1));
    let recording = &network.hosts[LISTENER].recording;
    assert!(recording.reported_lost() > 0 && has_left(recording));
}

#[test]
fn a_peer_that_joins_inside_a_sysex_gets_none_of_it() {
    let sysex = |position: u8| vec![0x30, position << 4 | 1, 7, 0, 0, 0, 0, 0];
    let mut network = pair(1, LinkFaults::default(), true);
    network.send(LISTENER, &[sysex(1)]);
    let late = network.add(caller(Credentials::NONE, ms(1000), &network));
    network.run_for(ms(100));
    let rest = [sysex(2), numbered(1), sysex(3), sysex(1), sysex(3)];
    network.send(LISTENER, &rest);
    flush(&mut network, LISTENER);
    assert_eq!(network.hosts[CALLER].recording.received()[1..], rest);
    assert_eq!(network.hosts[late].recording.received(), [numbered(1), sysex(1), sysex(3)]);
}
