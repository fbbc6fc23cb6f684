//! An endpoint whose peer is the test itself, which writes and reads datagrams in hexadecimal.

use std::net::SocketAddr;
use std::time::Instant;

use super::*;
use crate::SocketRole;

/// An invitation from "peer", which can do both methods of authentication.
pub const INVITATION: &str = "01020103 70656572 502d3100";
/// The acceptance by "host".
pub const ACCEPTED: &str = "10020100 686f7374 482d3100";
pub const NOTE_ON: &str = "20903c40";
/// The release of [`NOTE_ON`].
pub const NOTE_OFF: &str = "20803c00";

pub fn bytes(hex: &str) -> Vec<u8> {
    let digits = hex.replace(' ', "");
    let byte = |at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap();
    (0..digits.len()).step_by(2).map(byte).collect()
}

pub fn hex(bytes: &[u8]) -> String {
    let word = |word: &[u8]| word.iter().map(|byte| format!("{byte:02x}")).collect::<String>();
    bytes.chunks(4).map(word).collect::<Vec<_>>().join(" ")
}

/// A data command.
pub fn data(number: u16, packets: &str) -> String {
    format!("ff{:02x}{number:04x} {packets}", bytes(packets).len() / 4).trim().to_owned()
}

/// The methods that act return the datagrams that the endpoint has sent, without their signature.
pub struct Script {
    pub endpoint: Box<dyn Endpoint>,
    pub recording: Recording,
    pub now: Instant,
    /// Where the test's datagrams come from.
    pub from: SocketAddr,
}

impl Script {
    pub fn listener(listener: Listener) -> Self {
        let (endpoint, now) = (Box::new(listener), Instant::now());
        Self { endpoint, recording: Recording::default(), now, from: address(CALLER) }
    }

    /// A caller that has sent its first invitation, and has a time-out of one second.
    pub fn caller(credentials: Credentials) -> Self {
        let network = Network::new(0, LinkFaults::default());
        let (endpoint, now) = (Box::new(caller(credentials, ms(1000), &network)), network.now);
        let mut script =
            Self { endpoint, recording: Recording::default(), now, from: address(LISTENER) };
        assert_eq!(script.wait(0).len(), 1);
        script
    }

    /// A listener with which the test has a session. Its first ping has been answered.
    pub fn in_session() -> Self {
        let mut script = Self::listener(listener(Credentials::NONE));
        assert_eq!(script.receive(INVITATION), [ACCEPTED, "20010000 00000001 ff000000"]);
        script.receive("21010000 00000001");
        script
    }

    pub fn receive(&mut self, commands: &str) -> Vec<String> {
        let datagram = [b"MIDI".to_vec(), bytes(commands)].concat();
        let Self { endpoint, recording, now, from } = self;
        endpoint.receive(SocketRole::Control, *from, &datagram, recording, *now);
        self.sent()
    }

    pub fn send(&mut self, packets: &[&str]) -> Vec<String> {
        let packets: Vec<_> = packets.iter().map(|packet| bytes(packet)).collect();
        let pieces: Vec<_> = packets.iter().map(Vec::as_slice).collect();
        self.endpoint.send(&pieces, &mut self.recording, self.now);
        self.sent()
    }

    pub fn wait(&mut self, milliseconds: u64) -> Vec<String> {
        let end = self.now + ms(milliseconds);
        while let Some(due) = self.endpoint.deadline().filter(|&due| due <= end) {
            self.now = self.now.max(due);
            self.endpoint.poll(&mut self.recording, self.now);
            assert!(self.endpoint.deadline().is_none_or(|next| next > self.now), "a busy loop");
        }
        self.now = end;
        self.sent()
    }

    pub fn close(&mut self) -> Vec<String> {
        self.endpoint.close(&mut self.recording, self.now);
        self.sent()
    }

    /// All packets that have been delivered.
    pub fn delivered(&self) -> Vec<String> {
        self.recording.received().iter().map(|packet| hex(packet)).collect()
    }

    /// The peer's counts of lost and recovered packets.
    pub fn counts(&self) -> (u64, u64) {
        let peer = &self.endpoint.peers()[0];
        (peer.lost, peer.recovered)
    }

    fn sent(&mut self) -> Vec<String> {
        let sent = self.recording.sent.drain(..);
        sent.map(|datagram| hex(datagram.bytes.strip_prefix(b"MIDI").unwrap())).collect()
    }
}

pub const NOTHING: [&str; 0] = [];
