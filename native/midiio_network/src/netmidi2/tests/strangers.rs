//! Datagrams from addresses that have no session.

use super::scripted::*;
use super::*;
use crate::{MAX_PEERS_PER_ADDRESS, SocketRole};

#[test]
fn an_address_outside_the_allow_list_gets_no_reply_and_leaves_no_state() {
    let mut script = Script::listener(listener(secret("s")));
    script.from = "192.0.2.1:5004".parse().unwrap();
    for commands in [INVITATION, "20010000 00000001", "ff000000", "f0000100", "55000000"] {
        assert_eq!(script.receive(commands), NOTHING);
    }
    assert_eq!((script.endpoint.deadline(), script.recording.events), (None, vec![]));
}

#[test]
fn a_caller_hears_only_its_peer() {
    let mut script = Script::caller(Credentials::NONE);
    script.from.set_port(1);
    assert_eq!(script.receive(ACCEPTED), NOTHING);
    script.from = address(LISTENER);
    script.receive(ACCEPTED);
    script.from = address(7);
    assert_eq!(script.receive(&format!("{} f0000100", data(0, NOTE_ON))), NOTHING);
    assert!(matches!(script.recording.events[..], [EndpointEvent::PeerJoined(_)]));
}

#[test]
fn a_datagram_without_a_session_gets_one_reply_at_most() {
    let mut script = Script::listener(listener(Credentials::NONE));
    assert_eq!(script.receive("20010000 00000007"), ["21010000 00000007"]);
    assert_eq!(script.receive("20010000 00000007 ff000000 ff000001 82000000"), ["f0000500"]);
    assert_eq!(script.receive("f0000100 f0000100"), ["f1000000"]);
    assert_eq!(script.receive(ACCEPTED), ["f0000600"]);
    assert_eq!(script.receive("55000000"), ["8f010100 55000000"]);
    assert_eq!(script.receive("01010200 70656572"), ["8f010300 01010200"]);
    assert_eq!(script.receive("f1000000 21010000 00000007 8f010100 55000000"), NOTHING);
    let Script { endpoint, recording, now, from } = &mut script;
    let unsigned = [b"MIDO".to_vec(), bytes(INVITATION)].concat();
    endpoint.receive(SocketRole::Control, *from, &unsigned, recording, *now);
    assert!(recording.sent.is_empty() && endpoint.deadline().is_none());
}

#[test]
fn a_flood_of_invitations_gets_one_share_and_disturbs_no_session() {
    let mut script = Script::in_session();
    script.from = address(7);
    let mut refusals = 0;
    for port in 1..5000 {
        script.from.set_port(port);
        refusals += usize::from(script.receive(INVITATION) == ["f0004000"]);
    }
    assert_eq!(script.endpoint.peers().len(), 1 + MAX_PEERS_PER_ADDRESS);
    assert_eq!(refusals, 512 - MAX_PEERS_PER_ADDRESS);
    script.from = address(8);
    assert_eq!(script.receive(INVITATION)[0], ACCEPTED);
    script.from = address(CALLER);
    script.receive(&data(0, NOTE_ON));
    assert_eq!(script.delivered(), [NOTE_ON]);
}
