//! Plays songs over links that lose, duplicate and reorder datagrams.

use std::collections::BTreeMap;
use std::time::Duration;

use super::song::{Moment, random_song, repetitive_song};
use super::synth::Synth;
use super::{CALLER, LISTENER, connect, messages};
use crate::simulation::{LinkFaults, Network, Recording, ms, seeds};
use crate::{Content, EndpointEvent, MAX_SEND};

/// About 10,000 messages in two minutes.
const SONG_MOMENTS: usize = 3500;

/// Plays a song, waits until the link is quiet, and returns the song's messages.
fn play_song(network: &mut Network, sender: usize, moments: usize) -> Vec<Vec<u8>> {
    let song = random_song(&mut network.rng, moments);
    play(network, sender, song)
}

fn play(network: &mut Network, sender: usize, song: Vec<Moment>) -> Vec<Vec<u8>> {
    let mut sent = Vec::new();
    for moment in song {
        let pieces: Vec<_> = moment.messages.iter().flat_map(|it| it.chunks(MAX_SEND)).collect();
        network.send(sender, &pieces);
        network.run_for(ms(moment.pause));
        sent.extend(moment.messages);
    }
    network.run_for(Duration::from_secs(12));
    sent
}

/// Joins the parts of each SysEx as an input does, which drops one that is interrupted.
fn whole_messages(recording: &Recording) -> Vec<Vec<u8>> {
    let (mut whole, mut sysex) = (Vec::new(), Vec::new());
    for event in &recording.events {
        match event {
            EndpointEvent::Received { content: Content::Short(short), .. } => {
                whole.push(short.to_vec());
            }
            EndpointEvent::Received { content: Content::SysexPart(part), .. } => {
                sysex.extend(part);
                if part.ends_with(&[0xF7]) {
                    whole.push(std::mem::take(&mut sysex));
                }
            }
            EndpointEvent::Interrupted(_) => sysex.clear(),
            EndpointEvent::PacketsLost(_) => {}
            other => panic!("{other:?}"),
        }
    }
    whole
}

/// How often each message occurs. A note-on of velocity 0 counts as the note-off that it is.
fn tally(messages: &[Vec<u8>]) -> BTreeMap<Vec<u8>, usize> {
    let mut counts = BTreeMap::new();
    for message in messages {
        let message = match message[..] {
            [status @ 0x90..=0x9F, key, 0] => vec![status - 0x10, key, 64],
            _ => message.clone(),
        };
        *counts.entry(message).or_default() += 1;
    }
    counts
}

fn assert_same_state(sent: &[Vec<u8>], received: &[Vec<u8>], seed: u64) {
    let (wanted, found) = (Synth::after(sent), Synth::after(received));
    for (number, channel) in found.channels.iter().enumerate() {
        assert_eq!(*channel, wanted.channels[number], "seed {seed}, channel {number}");
    }
    for (key, count) in &found.voices {
        assert!(Some(count) <= wanted.voices.get(key), "seed {seed}: {key:?} hangs");
    }
}

#[test]
fn a_perfect_link_delivers_a_song_unchanged() {
    let mut network = connect(1, LinkFaults::default());
    let sent = play_song(&mut network, CALLER, SONG_MOMENTS);
    assert!(sent == whole_messages(&network.hosts[LISTENER].recording));
    assert_eq!(network.hosts[LISTENER].endpoint.peers()[0].lost, 0);
}

#[test]
fn after_a_song_on_a_bad_link_the_receiver_has_the_senders_state() {
    for seed in seeds(12) {
        let loss = [0.01, 0.05, 0.15, 0.3][seed as usize % 4];
        let (sender, receiver) =
            if seed % 3 == 0 { (LISTENER, CALLER) } else { (CALLER, LISTENER) };
        let mut network = connect(seed, LinkFaults::lossy(loss));
        let sent = play_song(&mut network, sender, SONG_MOMENTS);
        let host = &network.hosts[receiver];
        let received = whole_messages(&host.recording);
        assert_same_state(&sent, &received, seed);
        for sysex in received.iter().filter(|message| message[0] == 0xF0) {
            assert!(sent.contains(sysex), "seed {seed}: a SysEx has a hole");
        }
        let peer = &host.endpoint.peers()[0];
        assert!(peer.recovered > 0, "seed {seed}");
        assert_eq!(peer.lost - peer.recovered, host.recording.reported_lost() as u64);
    }
}

/// A long song ends in only one state, and always has some loss to report. Short ones try many
/// states, and show whether a loss that was not reported was really repaired.
#[test]
fn each_loss_is_repaired_exactly_or_reported() {
    let mut repaired_in_silence = 0;
    for seed in seeds(1500) {
        let mut network = connect(seed, LinkFaults::default());
        network.faults = LinkFaults::lossy(0.3);
        let moments = [3, 10, 60][seed as usize % 3];
        let sent = play_song(&mut network, CALLER, moments);
        let host = &network.hosts[LISTENER];
        let received = whole_messages(&host.recording);
        assert_same_state(&sent, &received, seed);
        if host.recording.reported_lost() == 0 {
            assert_eq!(tally(&received), tally(&sent), "seed {seed}");
            repaired_in_silence += usize::from(host.endpoint.peers()[0].recovered > 0);
        }
    }
    assert!(repaired_in_silence > 100, "{repaired_in_silence}");
}

#[test]
fn a_loss_that_changes_only_the_order_of_messages_is_repaired() {
    for seed in seeds(1000) {
        let mut network = connect(seed, LinkFaults::default());
        network.faults = LinkFaults::lossy(0.3);
        let song = repetitive_song(&mut network.rng);
        let sent = play(&mut network, CALLER, song);
        let received = whole_messages(&network.hosts[LISTENER].recording);
        assert_same_state(&sent, &received, seed);
    }
}

/// Sends the first messages, loses the second ones, and returns what arrives in their place and
/// how many packets are reported as lost.
fn after_losing(network: &mut Network, arrived: &str, lost: &str) -> (Vec<Vec<u8>>, usize) {
    network.send(CALLER, &messages(arrived));
    network.run_for(ms(50));
    network.hosts[LISTENER].recording.events.clear();
    network.faults.loss = 1.0;
    network.send(CALLER, &messages(lost));
    network.faults.loss = 0.0;
    network.run_for(ms(50));
    let recording = &network.hosts[LISTENER].recording;
    (recording.received(), recording.reported_lost())
}

#[test]
fn a_guard_packet_repairs_the_last_messages() {
    let cases = [
        ("903C64", "803C21", "803C21", 0),
        ("903C64 903C65", "803C40", "803C40", 0),
        ("B00764", "B00001 B02002 C005 903C64", "B00001 B02002 C005 903C64", 0),
        ("B00764", "B02002 C005", "B02002 C005", 0),
        ("B02001 C005", "B02002 C005", "B02002 C005", 0),
        ("B02001 B00000 C005", "B02002 B00000 C005", "B02002 C005", 1),
        ("B00764", "B06500 B06400 B0060C", "B06500 B06400 B0060C", 0),
        ("B00764", "E00102 D003 A03C04", "E00102 D003 A03C04", 0),
        ("B07B00 903C64", "B07B00", "B07B00", 0),
        ("B07900 B0407F", "B07900", "B07900", 0),
        ("B0407F B07900", "B0407F", "B0407F", 0),
        ("B00764", "903C64 803C40", "", 1),
        ("B00764", "B00701 B00702", "B00702", 1),
        ("903C64", "F8 803C40", "803C40", 1),
        ("B00764", "F07D01F7", "", 1),
        ("903C64 B0407F", "F07E7F0901F7 903E64", "803C40 B04000 903E64", 1),
        ("903C64", "FF", "803C40", 1),
    ];
    for (arrived, lost, repairs, reported) in cases {
        let result = after_losing(&mut connect(1, LinkFaults::default()), arrived, lost);
        assert_eq!(result, (messages(repairs), reported), "{arrived} / {lost}");
    }
}

#[test]
fn all_128_keys_fit_into_one_chapter() {
    for count in [127, 128] {
        let chord: Vec<_> = (0..count).map(|key| format!("90{key:02X}64")).collect();
        let chord = chord.join(" ");
        let result = after_losing(&mut connect(1, LinkFaults::default()), "F8", &chord);
        assert_eq!(result, (messages(&chord), 0));
    }
}

#[test]
fn without_a_journal_a_loss_is_reported_and_ends_the_notes() {
    let mut network = connect(1, LinkFaults::default());
    network.hosts[CALLER].endpoint.set_redundancy(false);
    let result = after_losing(&mut network, "903C64 B1407F", "803C40");
    assert_eq!(result, (messages("803C40 B14000"), 1));
}

#[test]
fn a_loss_that_outgrows_the_journal_is_reported_and_ends_the_notes() {
    let flood = (0..1024).map(|n| format!("A{:X}{:02X}01", n / 128, n % 128));
    let lost = format!("803C40 {}", flood.collect::<Vec<_>>().join(" "));
    let (received, reported) =
        after_losing(&mut connect(1, LinkFaults::default()), "903C64", &lost);
    assert_eq!(received[0], [0x80, 0x3C, 0x40]);
    assert!(reported > 0);
}

#[test]
fn sequence_numbers_wrap() {
    let mut network = connect(1, LinkFaults::default());
    network.faults.loss = 0.05;
    let mut sent = Vec::new();
    for number in 0..70_000_u32 {
        sent.push(vec![0xB0, 12 + (number % 16) as u8, (number / 16 % 128) as u8]);
        network.send(CALLER, &sent[sent.len() - 1..]);
        network.run_for(ms(1));
    }
    network.run_for(Duration::from_secs(1));
    assert!(sent == network.hosts[LISTENER].recording.received());
}
