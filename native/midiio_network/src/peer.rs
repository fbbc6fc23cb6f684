//! What both protocols record about a peer, and the one path by which its data reaches the ports.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use midiio_core::raw_message::RawMessage;
use midiio_core::sounding::SoundingNotes;

use crate::endpoint::{Actions, Content, EndpointEvent};

/// A peer's name is cut off after this many bytes.
const MAX_NAME_LEN: usize = 128;

/// Tells apart the sessions of one endpoint. A peer that joins again gets a new id.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PeerId(pub u64);

impl PeerId {
    /// Returns this id, and advances to the next one.
    pub(crate) const fn take(&mut self) -> Self {
        self.0 += 1;
        Self(self.0 - 1)
    }
}

/// Describes a peer to the user.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PeerInfo {
    /// The name that the peer gave, as [`printable_name`] returns it.
    pub name: String,
    /// The address of its control port.
    pub address: SocketAddr,
    /// The latest measurement of the time to the peer and back.
    pub round_trip: Option<Duration>,
    /// How many of its packets went missing.
    pub lost: u64,
    /// How many of the missing packets were repaired exactly.
    pub recovered: u64,
}

/// Turns a name from the network into text that is safe to print. The name ends at its first zero
/// byte. Invalid UTF-8, and any character that can control a terminal or reorder or break a line,
/// becomes U+FFFD.
pub fn printable_name(bytes: &[u8]) -> String {
    let len = bytes.iter().take(MAX_NAME_LEN).take_while(|&&byte| byte != 0).count();
    let mut name = String::new();
    for character in String::from_utf8_lossy(bytes.get(..len).unwrap_or_default()).chars() {
        let changes_layout = matches!(
            character,
            '\u{61C}' | '\u{200E}' | '\u{200F}' | '\u{2028}'..='\u{202E}' | '\u{2066}'..='\u{2069}'
        );
        let is_unsafe = character.is_control() || changes_layout;
        name.push(if is_unsafe { char::REPLACEMENT_CHARACTER } else { character });
    }
    name.truncate(name.floor_char_boundary(MAX_NAME_LEN));
    name
}

/// A peer that is in session.
///
/// All of its data goes through [`Peer::deliver`], so the peer's release is always known.
pub(crate) struct Peer {
    id: PeerId,
    pub info: PeerInfo,
    sounding: SoundingNotes,
}

impl Peer {
    /// Announces a new peer. `name` is as it came from the network.
    pub fn join(
        id: PeerId,
        name: &[u8],
        address: SocketAddr,
        round_trip: Option<Duration>,
        actions: &mut dyn Actions,
    ) -> Self {
        let info =
            PeerInfo { name: printable_name(name), address, round_trip, lost: 0, recovered: 0 };
        actions.emit(EndpointEvent::PeerJoined(info.clone()));
        Self { id, info, sounding: SoundingNotes::default() }
    }

    pub fn deliver(&mut self, content: Content, at: Instant, actions: &mut dyn Actions) {
        match content {
            Content::Short(short) => self.sounding.observe(&RawMessage::Short(short)),
            Content::Packet(packet) => self.sounding.observe(&RawMessage::Packet(packet)),
            Content::SysexPart(_) => {}
        }
        actions.emit(EndpointEvent::Received { peer: self.id, at, content });
    }

    /// Counts packets that went missing and were repaired exactly.
    pub const fn count_recovered(&mut self, packets: usize) {
        self.info.lost += packets as u64;
        self.info.recovered += packets as u64;
    }

    /// Counts and reports packets that went missing and could not be repaired exactly.
    pub fn report_lost(&mut self, packets: usize, actions: &mut dyn Actions) {
        self.info.lost += packets as u64;
        actions.emit(EndpointEvent::PacketsLost(packets));
    }

    /// Has the ports drop the peer's unfinished SysEx.
    pub fn interrupt(&self, actions: &mut dyn Actions) {
        actions.emit(EndpointEvent::Interrupted(self.id));
    }

    /// Drops the peer's unfinished SysEx, and ends the notes and pedals that it has on.
    pub fn release(&mut self, actions: &mut dyn Actions, now: Instant) {
        self.interrupt(actions);
        for message in self.sounding.take().releases() {
            let content = match message {
                RawMessage::Short(short) => Content::Short(short),
                RawMessage::Packet(packet) => Content::Packet(packet),
                RawMessage::SysEx(_) | RawMessage::SysexPackets(_) => continue,
            };
            actions.emit(EndpointEvent::Received { peer: self.id, at: now, content });
        }
    }

    /// Emits the release, and announces that the session is over.
    pub fn leave(mut self, actions: &mut dyn Actions, now: Instant) {
        self.release(actions, now);
        actions.emit(EndpointEvent::PeerLeft(self.info));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_keeps_its_text_and_loses_what_a_terminal_would_obey() {
        assert_eq!(printable_name("Zoë's 鍵盤\0rest".as_bytes()), "Zoë's 鍵盤");
        assert_eq!(printable_name(b"a\x1B[2Jb\nc\xFF"), "a\u{FFFD}[2Jb\u{FFFD}c\u{FFFD}");
        assert_eq!(printable_name("a\u{9B}b\u{202E}c".as_bytes()), "a\u{FFFD}b\u{FFFD}c");
    }

    #[test]
    fn a_long_name_is_cut_off() {
        assert_eq!(printable_name(&[b'a'; 1400]), "a".repeat(MAX_NAME_LEN));
        assert_eq!(printable_name(&[0xFF; 1400]), "\u{FFFD}".repeat(MAX_NAME_LEN / 3));
    }
}
