//! Our answers to endpoint and function block discovery.

use super::scripted::*;
use super::*;

const ASK_ENDPOINT: &str = "f0000101 0000001f 00000000 00000000";
const ASK_NAME: &str = "f0000101 00000004 00000000 00000000";
const NAME: &str = "f003686f 73740000 00000000 00000000";

#[test]
fn the_endpoint_and_its_block_are_described() {
    let mut script = Script::in_session();
    let requests = [
        ASK_ENDPOINT,
        "f010ff03 00000000 00000000 00000000",
        "f0050200 00000000 00000000 00000000",
    ];
    let answers = [
        "f0010101 81000300 00000000 00000000",
        NAME,
        "f004482d 31000000 00000000 00000000",
        "f0060200 00000000 00000000 00000000",
        "f0118033 00100001 00000000 00000000",
        "f0120068 6f737400 00000000 00000000",
    ];
    let start_of_clip = "f0200000 00000000 00000000 00000000";
    let sent = script.receive(&data(0, &format!("{} {start_of_clip}", requests.join(" "))));
    assert_eq!(sent, [format!("ff000000 {}", data(1, &answers.join(" ")))]);
    assert_eq!(script.delivered(), [start_of_clip]);
}

#[test]
fn a_caller_answers_too_and_a_long_name_takes_several_packets() {
    let name = "0123456789".repeat(9);
    let mut network = Network::new(0, LinkFaults::default());
    network.add(listener(Credentials::NONE));
    let (identity, peer) = (Identity::new(&name, "1"), address(LISTENER));
    network.add(Caller::new(identity, peer, Credentials::NONE, ms(1000), network.now));
    outcome(&mut network, CALLER).unwrap();
    network.send(LISTENER, &[bytes(ASK_NAME)]);
    network.run_for(ms(1));
    let packets = network.hosts[LISTENER].recording.received();
    let forms: Vec<_> = packets.iter().map(|packet| packet[0]).collect();
    assert_eq!(forms, [0xF4, 0xF8, 0xF8, 0xF8, 0xF8, 0xF8, 0xFC]);
    let text: Vec<_> = packets.iter().flat_map(|packet| packet[2..].to_vec()).collect();
    assert_eq!(text, [name.as_bytes(), &[0; 8]].concat());
}

#[test]
fn an_answer_waits_for_the_end_of_the_users_message() {
    let zeros = "00000000 00000000 00000000";
    let messages = [
        ("33110100 00000000".to_owned(), "33310200 00000000".to_owned()),
        (format!("50120001 {zeros}"), format!("50320002 {zeros}")),
        (format!("d0500101 {zeros}"), format!("d0d00101 {zeros}")),
        (format!("f4034142 {zeros}"), format!("fc034344 {zeros}")),
    ];
    for (start, end) in messages {
        let mut script = Script::in_session();
        script.send(&[&start]);
        let sent = [script.receive(&data(0, ASK_NAME)), script.wait(100)].concat();
        assert!(!sent.concat().contains(NAME));
        let sent = script.send(&[&end]);
        assert!(sent[0].ends_with(&end) && sent[1].ends_with(NAME), "{sent:?}");
    }
}

#[test]
fn a_flood_of_requests_is_answered_twenty_times_a_second_and_delays_no_flush() {
    let (mut script, mut answers) = (Script::in_session(), 0);
    script.endpoint.set_redundancy(false);
    for number in 0..999 {
        let sent = [script.receive(&data(number, &ASK_NAME.repeat(4))), script.wait(1)].concat();
        answers += sent.concat().matches(NAME).count();
    }
    assert_eq!(answers, 20);
    assert!(script.endpoint.is_flushed());
}

#[test]
fn an_answer_does_not_wait_for_ever_for_a_message_that_was_abandoned() {
    let mut script = Script::in_session();
    script.send(&["33110100 00000000"]);
    script.receive(&data(0, ASK_NAME));
    assert!(script.wait(2000).concat().contains(NAME));
}
