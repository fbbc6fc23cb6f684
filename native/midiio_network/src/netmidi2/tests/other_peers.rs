//! The ways in which real peers depart from the standard.

use super::scripted::*;
use super::*;

#[test]
fn amidi2net_counts_from_1_which_is_no_loss() {
    for makes_up_command_0 in [true, false] {
        let mut script = Script::in_session();
        script.receive(&data(1, NOTE_ON));
        assert_eq!(script.wait(5), ["80010000 00010000"]);
        if makes_up_command_0 {
            script.receive("ff000000");
        } else {
            script.wait(25);
        }
        assert_eq!((script.delivered(), script.counts()), (vec![NOTE_ON.to_owned()], (0, 0)));
    }
}

#[test]
fn workbench_gives_its_name_no_length_and_perhaps_no_letters() {
    for (invitation, name) in [("01020000 57420000 31000000", "WB"), ("01010000 00000000", "")] {
        let mut script = Script::listener(listener(Credentials::NONE));
        assert_eq!(script.receive(invitation)[0], ACCEPTED);
        assert_eq!(script.endpoint.peers()[0].name, name);
    }
}

#[test]
fn workbench_refuses_a_request_with_a_header_of_zeros_and_is_not_asked_again() {
    let mut script = Script::in_session();
    script.receive("ff000000 ff000002");
    assert_eq!(script.wait(5).len(), 1);
    script.receive("8f010100 00000000");
    script.receive(&data(4, NOTE_ON));
    assert_eq!(script.wait(5), NOTHING);
    assert_eq!((script.delivered().len(), script.recording.reported_lost()), (1, 2));
}

#[test]
fn workbench_asks_for_the_last_command_that_it_has_and_expects_1_after_a_reset() {
    let mut script = Script::in_session();
    script.receive("82000000");
    assert!(script.send(&[NOTE_ON])[0].ends_with(&data(1, NOTE_ON)));
    script.send(&[NOTE_OFF]);
    assert!(script.receive("80010001 00010000")[0].ends_with(&data(2, NOTE_OFF)));
}

#[test]
fn zephyr_gets_short_datagrams_and_each_packet_once_in_a_command_of_its_own() {
    let mut script = Script::in_session();
    script.endpoint.set_redundancy(false);
    script.receive("8f010300 ff000000");
    let sent = [script.send(&[NOTE_ON; 100]), script.send(&[NOTE_ON])].concat();
    assert!(sent.iter().all(|datagram| bytes(datagram).len() + 4 <= 256));
    let expected: Vec<_> = (1..=101).map(|number| data(number, NOTE_ON)).collect();
    assert_eq!(sent.join(" "), expected.join(" "));
    // It has refused an empty command, so a probe is only a ping.
    assert_eq!(script.wait(1), ["20010000 00000007"]);
    script.receive("21010000 00000007");
    assert!(script.endpoint.is_flushed());
}

#[test]
fn zephyr_does_not_retransmit_so_only_its_first_gap_is_waited_for_long() {
    let mut script = Script::in_session();
    script.receive("ff000000 ff000002");
    script.wait(1000);
    script.receive(&data(4, NOTE_ON));
    script.wait(30);
    assert_eq!((script.delivered().len(), script.recording.reported_lost()), (1, 2));
}

#[test]
fn windows_gets_a_name_and_a_product_id_even_if_we_have_none() {
    let nameless = Identity { name: String::new(), product_id: String::new() };
    let listener = Listener::new(nameless, AllowList::Any, Credentials::NONE, entropy());
    let accepted = Script::listener(listener).receive(INVITATION);
    assert_eq!(accepted[0], format!("10040200 {}", hex(b"midiio\0\0midiio\0\0")));
}
