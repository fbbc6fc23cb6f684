//! Plays a peer of another make by hand. The bytes here are written from the RFC, and from what is
//! known of Apple's and other implementations.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use super::{hex, messages};
use crate::SocketRole::{self, Control, Data};
use crate::rtpmidi::{Identity, Listener};
use crate::simulation::{Recording, address, ms};
use crate::{AllowList, Endpoint, EndpointEvent, MAX_PEERS_PER_ADDRESS};

/// With this, our SSRC is 0A0A0A0A, our first sequence number 0100, and our clock starts at 0.
const OUR_RANDOM: u128 = 0x0100_0000_0000_0A0A_0A0A;
const INVITATION: &str = "FFFF 494E 00000002 01020304 BBBBBBBB 69506164 00";

/// Our listener, and a foreign peer with the SSRC BBBBBBBB.
struct Scene {
    listener: Listener,
    recording: Recording,
    now: Instant,
}

impl Scene {
    fn new() -> Self {
        let now = Instant::now();
        let listener = Listener::new(Identity::new("Us", OUR_RANDOM, now), AllowList::Any);
        Self { listener, recording: Recording::default(), now }
    }

    fn in_session() -> Self {
        let mut scene = Self::new();
        for socket in [Control, Data] {
            let acceptance = hex("FFFF 4F4B 00000002 01020304 0A0A0A0A 5573 00");
            assert_eq!(scene.receive(socket, INVITATION), [acceptance]);
        }
        assert_eq!(scene.listener.peers()[0].name, "iPad");
        scene.recording.events.clear();
        scene
    }

    /// Gives the listener a datagram from the peer, and returns its answers.
    fn receive(&mut self, socket: SocketRole, text: &str) -> Vec<Vec<u8>> {
        let from = SocketAddr::new(address(1).ip(), 5004 + u16::from(socket == Data));
        self.receive_from(socket, from, text)
    }

    fn receive_from(&mut self, socket: SocketRole, from: SocketAddr, text: &str) -> Vec<Vec<u8>> {
        self.listener.receive(socket, from, &hex(text), &mut self.recording, self.now);
        self.take_sent()
    }

    fn take_sent(&mut self) -> Vec<Vec<u8>> {
        self.recording.sent.drain(..).map(|datagram| datagram.bytes).collect()
    }

    /// Gives the listener an RTP packet with this payload, and returns the MIDI that it delivers.
    fn play(&mut self, sequence: u16, payload: &str) -> Vec<Vec<u8>> {
        self.recording.events.clear();
        self.receive(Data, &format!("8061 {sequence:04X} 00000000 BBBBBBBB {payload}"));
        self.recording.received()
    }

    /// Sends messages to the peer, and returns the payload of the one packet.
    fn send(&mut self, text: &str) -> Vec<u8> {
        let messages = messages(text);
        let pieces: Vec<_> = messages.iter().map(Vec::as_slice).collect();
        self.listener.send(&pieces, &mut self.recording, self.now);
        let [packet] = self.take_sent().try_into().unwrap();
        packet[12..].to_vec()
    }

    fn run_for(&mut self, duration: Duration) {
        let end = self.now + duration;
        while let Some(deadline) = self.listener.deadline().filter(|&at| at <= end) {
            self.now = self.now.max(deadline);
            self.listener.poll(&mut self.recording, self.now);
        }
        self.now = end;
    }

    fn count_events(&self, is_wanted: fn(&EndpointEvent) -> bool) -> usize {
        self.recording.events.iter().filter(|event| is_wanted(event)).count()
    }
}

#[test]
fn every_form_of_the_command_list_is_read() {
    let cases = [
        ("09 903C64 00 3E64 00 F8 00", "903C64 903E64 F8"),
        ("2C 8000 C001 00 F8 80808000 02 00", "C001 F8 C002"),
        ("800B F07DF801F7 00 F20102 00 F6", "F8 F07D01F7 F20102 F6"),
        ("0E F07D01F0 00 FA 00 F702F0 00 F7F7 00", "F07D01 FA 02 F7"),
        ("21 00", ""),
    ];
    for (payload, delivered) in cases {
        assert_eq!(Scene::in_session().play(1, payload), messages(delivered), "{payload}");
    }
}

#[test]
fn padding_sources_and_an_extension_in_the_rtp_header_are_stepped_over() {
    let mut scene = Scene::in_session();
    scene.receive(Data, "B1E1 0001 00000000 BBBBBBBB CCCCCCCC BEDE0001 01020304 01F8 0002");
    assert_eq!(scene.recording.received(), messages("F8"));
}

#[test]
fn damage_is_reported_and_the_next_journal_repairs_it() {
    for payload in ["06 903C64 00 803C", "07 903C64 00 F07D01", "09 903C64 8080808000 F8"] {
        let mut scene = Scene::in_session();
        assert_eq!(scene.play(1, payload), messages("903C64"), "{payload}");
        assert_eq!(scene.recording.events.last(), Some(&EndpointEvent::Malformed));
        assert_eq!(scene.play(2, "40 200001 000608 0077 08"), messages("803C40"));
    }
    let mut scene = Scene::in_session();
    assert_eq!(scene.play(1, "08 F401F7 00 F9 00 F6 00"), messages("F6"));
    assert_eq!(scene.count_events(|event| *event == EndpointEvent::Malformed), 2);
}

#[test]
fn a_sysex_that_is_cancelled_or_has_a_hole_is_never_finished() {
    for (sequence, payload) in [(2, "02 F7F4"), (2, "03 F702F5"), (3, "03 F702F7"), (2, "01 F6")] {
        let mut scene = Scene::in_session();
        scene.play(1, "04 F07D01F0");
        let delivered = scene.play(sequence, payload);
        assert!(delivered.iter().all(|part| !part.contains(&0xF7)), "{payload}");
        assert_eq!(scene.count_events(|event| matches!(event, EndpointEvent::Interrupted(_))), 1);
        assert!(scene.play(sequence + 1, "03 F703F7").is_empty());
    }
}

#[test]
fn a_journal_is_ignored_unless_a_packet_is_missing() {
    let mut scene = Scene::in_session();
    assert_eq!(scene.play(0xFFFF, "01 F8"), messages("F8"));
    assert_eq!(scene.play(0, "41 F8 A0FFFF 800708 81F1 BCE4"), messages("F8"));
    assert!(scene.play(0, "01 F8").is_empty() && scene.play(0xFFFE, "01 F8").is_empty());
    assert_eq!(scene.listener.peers()[0].lost, 0);
}

#[test]
fn a_loss_before_the_first_checksum_is_reported_once() {
    let mut scene = Scene::in_session();
    let steps = [
        (1, "01 F8", 0),
        (3, "01 F8", 1),
        (4, "00 6D69 12345678", 1),
        // A checksum that differs from then on is a new loss.
        (5, "00 6D69 12345679", 2),
    ];
    for (sequence, payload, lost) in steps {
        scene.play(sequence, payload);
        assert_eq!(scene.listener.peers()[0].lost, lost, "packet {sequence}");
    }
}

#[test]
fn apples_journals_are_applied() {
    let mut scene = Scene::in_session();
    scene.play(1, "07 903C64 00 B1407F");
    // Channel 0 has a note-on that is not marked for playing, a note-off, and a byte too many.
    // Channel 1 has the pedal as a count of toggles.
    let journal = "210001 000908 0177 3E50 08 00 080640 00 4082";
    assert_eq!(scene.play(4, &format!("41 F8 {journal}")), messages("803C40 903E50 B14000 F8"));
    let peer = &scene.listener.peers()[0];
    assert_eq!((peer.lost, peer.recovered, scene.recording.reported_lost()), (2, 2, 0));
}

#[test]
fn a_system_journal_is_stepped_over_and_the_loss_is_reported() {
    let mut scene = Scene::in_session();
    scene.play(1, "01 F8");
    assert_eq!(scene.play(3, "40 600001 2003 05 000510 0102"), messages("E00102"));
    assert_eq!(scene.recording.reported_lost(), 1);
}

#[test]
fn parameters_with_short_headers_and_counts_are_read() {
    let mut scene = Scene::in_session();
    scene.play(1, "01 F8");
    let delivered = scene.play(3, "40 200001 000D30 3408 00 AA 0C 0001 07 0102");
    assert_eq!(delivered, messages("B06500 B06400 B0060C E00102"));
}

#[test]
fn a_peer_that_starts_its_numbers_again_is_followed() {
    let mut scene = Scene::in_session();
    scene.play(20_000, "03 903C64");
    assert!(scene.play(1, "01 F8").is_empty());
    assert_eq!(scene.play(2, "01 FA"), messages("803C40 FA"));
    assert_eq!(scene.recording.reported_lost(), 1);
}

#[test]
fn times_come_from_the_timestamp_and_the_delta_times() {
    let mut scene = Scene::in_session();
    let start = scene.now;
    scene.now += ms(100);
    // The peer's clock is about to wrap, and the padding and the later times hold rubbish.
    let clock = "FFFF 434B BBBBBBBB";
    let first = format!("{clock} 00 123456 00000000FFFFFFF0 {}", "77".repeat(16));
    let times = "00000000FFFFFFF0 00000000000003E8";
    let answer = format!("FFFF 434B 0A0A0A0A 01 6D696F {times} 0000000000000000");
    assert_eq!(scene.receive(Data, &first), [hex(&answer)]);
    scene.now += ms(2);
    assert!(scene.receive(Data, &format!("{clock} 02 000000 {times} 0000000100000004")).is_empty());
    scene.now += ms(50);
    scene.receive(Data, "8061 0001 0000005E BBBBBBBB 2A 00 F100 64 F110 8768 F120");
    let time = |event: &EndpointEvent| match event {
        EndpointEvent::Received { at, .. } => *at - start,
        other => panic!("{other:?}"),
    };
    assert_eq!(
        scene.recording.events.iter().map(time).collect::<Vec<_>>(),
        [110, 120, 220].map(ms)
    );
}

#[test]
fn our_journal_has_the_bytes_that_the_rfc_gives() {
    let mut scene = Scene::in_session();
    let first = scene.send("B20001 B22002 C205 923C64 E20102 D203 A23C04");
    assert_eq!(first[first.len() - 3..], hex("800100"));
    scene.send("923E50 823E00 B26500 B26400 B2060C");
    let chapters = "858102 81 8001 A002 2006 0000820C 8102 0177 BCE4 02 00 3E80 83 80 BC04";
    assert_eq!(scene.send("F8"), hex(&format!("41 F8 200100 101FFF {chapters}")));
}

#[test]
fn each_kind_of_feedback_empties_the_journal_and_stops_the_guards() {
    let kinds = [
        (Control, "FFFF 5253 BBBBBBBB 0100 9C41"),
        (Control, "FFFF 5253 BBBBBBBB 0000 0100"),
        (Data, "FFFF 5253 0A0A0A0A 0100 0000"),
    ];
    for (socket, feedback) in kinds {
        let mut scene = Scene::in_session();
        scene.send("903C64");
        scene.receive(socket, feedback);
        scene.run_for(ms(900));
        assert!(scene.take_sent().is_empty());
        assert_eq!(scene.send("F8"), hex("41 F8 800101"));
    }
}

#[test]
fn with_no_feedback_the_journal_and_the_guards_stay_bounded() {
    let mut scene = Scene::in_session();
    // The recording checks the size of each datagram.
    for n in 0..5000 {
        scene.send(&format!("B{:X}{:02X}01", n % 16, n / 16 % 96));
    }
    scene.run_for(Duration::from_secs(50));
    assert_eq!(scene.take_sent().iter().filter(|datagram| datagram[0] == 0x80).count(), 16);
}

#[test]
fn a_peer_that_never_answers_clock_packets_may_be_silent_for_a_minute() {
    let mut scene = Scene::in_session();
    scene.play(1, "03 903C64");
    scene.run_for(ms(59_999));
    assert_eq!(scene.listener.peers().len(), 1);
    scene.run_for(ms(1));
    assert_eq!(scene.recording.received(), messages("903C64 803C00"));
}

#[test]
fn a_goodbye_needs_no_token_and_a_restarted_peer_replaces_its_session() {
    let mut scene = Scene::in_session();
    scene.play(1, "03 903C64");
    for socket in [Control, Data] {
        scene.receive(socket, INVITATION);
    }
    assert_eq!(scene.recording.events.len(), 1);
    for socket in [Control, Data] {
        scene.receive(socket, "FFFF 494E 00000002 05060708 CCCCCCCC");
    }
    assert_eq!(scene.recording.received(), messages("903C64 803C00"));
    assert_eq!(scene.listener.peers()[0].name, "");
    scene.receive(Control, "FFFF 4259 00000002 CCCCCCCC");
    assert!(scene.listener.peers().is_empty());
}

#[test]
fn datagrams_from_another_address_change_nothing() {
    let mut scene = Scene::in_session();
    let datagrams = [
        "8061 0001 00000000 BBBBBBBB 03 903C64".to_string(),
        "FFFF 4259 00000002 01020304 BBBBBBBB".to_string(),
        format!("FFFF 434B BBBBBBBB 00 000000 {}", "00".repeat(24)),
    ];
    for from in [address(2), SocketAddr::new(address(1).ip(), 6000)] {
        for (socket, text) in datagrams.iter().flat_map(|text| [(Control, text), (Data, text)]) {
            assert!(scene.receive_from(socket, from, text).is_empty());
        }
    }
    assert!(scene.recording.events.is_empty());
    assert_eq!(scene.play(1, "01 F8"), messages("F8"));
}

#[test]
fn a_flood_from_one_address_leaves_space_for_the_others() {
    let mut scene = Scene::new();
    scene.receive(Control, INVITATION);
    for port in (10_000..11_000).step_by(2) {
        scene.now += ms(2);
        let invitation = format!("FFFF 494E 00000002 00000001 {port:08X}");
        scene.receive_from(Control, SocketAddr::new(address(2).ip(), port), &invitation);
        if port > 10_500 {
            scene.receive_from(Data, SocketAddr::new(address(2).ip(), port + 1), &invitation);
        }
    }
    assert_eq!(scene.listener.peers().len(), MAX_PEERS_PER_ADDRESS);
    scene.receive(Data, INVITATION);
    assert_eq!(scene.play(1, "01 F8"), messages("F8"));
}

#[test]
fn a_device_that_restarts_with_the_same_numbers_gets_a_new_session() {
    let mut scene = Scene::in_session();
    scene.play(1, "01 F8");
    scene.play(2, "03 903C64");
    scene.run_for(Duration::from_secs(3));
    for socket in [Control, Data] {
        scene.receive(socket, INVITATION);
    }
    assert_eq!(scene.recording.received(), messages("903C64 803C00"));
    assert_eq!(scene.play(1, "01 F8"), messages("F8"));
}

#[test]
fn rubbish_in_feedback_is_not_taken_for_a_sequence_number() {
    let mut scene = Scene::in_session();
    for sequence in 0x0100..0x0104 {
        scene.send("903C64");
        scene.receive(Control, &format!("FFFF 5253 BBBBBBBB {sequence:04X} 0101"));
    }
    assert_eq!(scene.send("F8"), hex("41 F8 800104"));
    // This feedback is out of date, and its rubbish happens to be the number of the last packet.
    scene.receive(Control, "FFFF 5253 BBBBBBBB 0100 0104");
    assert_eq!(scene.send("F8"), hex("41 F8 800104"));
}

#[test]
fn notes_end_if_the_journal_does_not_reach_back_to_a_damaged_packet() {
    let mut scene = Scene::in_session();
    scene.play(1, "06 903C64 00 803C");
    assert_eq!(scene.play(2, "40 800002"), messages("803C40"));
}

#[test]
fn a_parameter_that_is_journalled_as_plain_controllers_gets_its_value() {
    let mut scene = Scene::in_session();
    scene.play(1, "01 F8");
    let delivered = scene.play(3, "40 200001 000A40 02 6500 6400 060C");
    assert_eq!(delivered, messages("B06500 B06400 B0060C"));
}

#[test]
fn a_count_of_messages_is_not_taken_for_a_value_of_zero() {
    let mut scene = Scene::in_session();
    scene.play(1, "03 B00764");
    assert_eq!(scene.play(3, "40 200001 000840 01 07C2 7BC1"), messages("B07B00"));
}

#[test]
fn a_goodbye_gives_the_last_messages_a_head_start() {
    let mut scene = Scene::in_session();
    scene.send("803C40");
    scene.listener.close(&mut scene.recording, scene.now);
    scene.run_for(ms(49));
    assert!(scene.recording.sent.iter().all(|datagram| datagram.socket == Data));
    scene.run_for(ms(1));
    assert_eq!(scene.take_sent().last(), Some(&hex("FFFF 4259 00000002 01020304 0A0A0A0A")));
}

impl Scene {
    /// Runs until the listener starts an exchange of times, and answers that.
    fn answer_next_clock(&mut self) {
        self.take_sent();
        for _ in 0..11_000 {
            self.run_for(ms(1));
            if let Some(packet) = self.take_sent().iter().find(|it| it[2..4] == *b"CK") {
                let time = u64::from_be_bytes(packet[12..20].try_into().unwrap());
                let times = format!("{time:016X}").repeat(3);
                self.listener.receive(
                    Data,
                    SocketAddr::new(address(1).ip(), 5005),
                    &hex(&format!("FFFF 434B BBBBBBBB 01 000000 {times}")),
                    &mut self.recording,
                    self.now,
                );
                return;
            }
        }
        panic!("no clock packet");
    }

    /// For this many seconds the peer's packets arrive, and ours don't.
    fn lose_our_packets(&mut self, seconds: u16) {
        for sequence in 0..seconds {
            self.run_for(Duration::from_secs(1));
            self.play(sequence, "01 FE");
        }
        self.take_sent();
    }
}

#[test]
fn guard_packets_resume_after_an_outage_that_has_outlasted_them() {
    let mut scene = Scene::in_session();
    scene.answer_next_clock();
    scene.take_sent();
    scene.send("803C40");
    scene.lose_our_packets(13);
    scene.answer_next_clock();
    scene.run_for(ms(100));
    assert!(scene.take_sent().iter().any(|datagram| datagram[0] == 0x80));
}

#[test]
fn a_peer_that_is_heard_after_an_outage_is_asked_again_before_it_is_given_up() {
    let mut scene = Scene::in_session();
    scene.answer_next_clock();
    scene.lose_our_packets(9);
    scene.answer_next_clock();
    assert_eq!(scene.listener.peers().len(), 1);
}

#[test]
fn the_checkpoint_of_a_first_packet_does_not_inflate_the_loss() {
    let mut scene = Scene::in_session();
    assert_eq!(scene.play(30_000, "40 200000 000510 0102"), messages("E00102"));
    assert_eq!(scene.recording.reported_lost(), 1);
}
