//! Decides how far back a sender's journal reaches.

use midiio_core::raw_message::ShortMessage;
use midiio_core::status::SYSTEM_RESET;

use super::state::{StreamState, is_reset_sysex};
use super::write::JournalWriter;

/// The longest journal, in bytes. It leaves space for about 100 messages in a datagram.
const MAX_JOURNAL_LEN: usize = 1000;
/// A journal describes at most this many packets, even for a peer that never sends feedback.
const MAX_PACKETS: u64 = 2048;

/// What a sender has sent, and which part of that the peer may not have.
pub struct History {
    state: StreamState,
    /// The oldest packet that the journal describes.
    oldest_packet: u64,
    /// The packet after the last one that reset the synth. A reset is not in the journal, so the
    /// checkpoint is never earlier than this. A peer that has lost the reset then knows that its
    /// journal is incomplete, and ends its notes.
    after_reset: u64,
}

impl History {
    pub fn new(first_packet: u64) -> Self {
        Self { state: StreamState::default(), oldest_packet: first_packet, after_reset: 0 }
    }

    pub fn record_short(&mut self, short: ShortMessage, packet: u64) {
        self.state.record_short(short, packet);
        if short.status() == SYSTEM_RESET {
            self.after_reset = packet + 1;
        }
    }

    /// Records a SysEx that is sent in one segment, given without its F0 and F7.
    pub fn record_whole_sysex(&mut self, data: &[u8], packet: u64) {
        if is_reset_sysex(data) {
            self.state = StreamState::default();
            self.after_reset = packet + 1;
        }
    }

    pub fn forget_before(&mut self, packet: u64) {
        self.oldest_packet = self.oldest_packet.max(packet);
    }

    /// Writes the journal for the packet with this number into the empty `journal`. If it would be
    /// too long, the oldest packets are given up. A peer that has lost one of those can tell.
    pub fn write_journal(&mut self, packet: u64, journal: &mut Vec<u8>) {
        self.forget_before(packet.saturating_sub(MAX_PACKETS));
        // This ends, because a journal of no packets is only its header.
        loop {
            let checkpoint = self.oldest_packet.max(self.after_reset);
            let writer = JournalWriter::new(self.oldest_packet, packet, journal);
            if writer.write(&self.state, checkpoint as u16) && journal.len() <= MAX_JOURNAL_LEN {
                return;
            }
            journal.clear();
            self.oldest_packet += (packet - self.oldest_packet).div_ceil(4);
        }
    }
}
