//! The checksum by which one midiio peer tells whether it has repaired another's loss exactly.
//!
//! It is the sum of a hash of each command that came before a packet. A receiver adds up what it
//! has delivered, repairs included. If the two sums are equal, no message is missing or invented.

use midiio_core::raw_message::ShortMessage;
use midiio_core::status::{CHANNEL_MASK, NOTE_OFF, NOTE_ON};

use super::journal::DEFAULT_RELEASE_VELOCITY;

/// These bytes precede the checksum at the end of a packet.
const MARK: &[u8; 2] = b"mi";

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Checksum(u32);

impl Checksum {
    pub const TRAILER_LEN: usize = MARK.len() + size_of::<u32>();

    pub fn add_short(&mut self, short: ShortMessage) {
        let [status, first, second] = match short.padded() {
            // The journal doesn't distinguish these two forms of one message.
            [status, key, 0] if status & !CHANNEL_MASK == NOTE_ON => {
                [NOTE_OFF | status & CHANNEL_MASK, key, DEFAULT_RELEASE_VELOCITY]
            }
            other => other,
        };
        self.add(u32::from_be_bytes([0, status, first, second]));
    }

    /// SysEx is never repaired, so it is enough to count its segments.
    pub const fn add_sysex_segment(&mut self) {
        self.add(1);
    }

    /// The bits are mixed first, so that different sets of similar messages have different sums.
    const fn add(&mut self, value: u32) {
        const ODD_MULTIPLIER: u64 = 0x9E37_79B9_7F4A_7C15;
        let spread = (value as u64).wrapping_mul(ODD_MULTIPLIER);
        let mixed = (spread ^ (spread >> 32)).wrapping_mul(ODD_MULTIPLIER);
        self.0 = self.0.wrapping_add((mixed >> 32) as u32);
    }

    /// Reads the bytes that follow a packet's commands and journal.
    pub fn from_trailer(trailer: &[u8]) -> Option<Self> {
        Some(Self(u32::from_be_bytes(trailer.strip_prefix(MARK)?.try_into().ok()?)))
    }

    pub fn write_trailer(self, datagram: &mut Vec<u8>) {
        datagram.extend(MARK);
        datagram.extend(self.0.to_be_bytes());
    }
}
