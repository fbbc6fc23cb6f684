//! Converts MIDI 1.0 messages to packets of a chosen protocol.

use super::fragment::{Fragments, SysexFraming};
use super::packet::Packet;
use super::widen::Widener;
use crate::short_message::ShortMessage;
use crate::status::CHANNEL_COUNT;

/// The form that channel voice messages take in packets.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Protocol {
    /// The packet wraps the bytes of the MIDI 1.0 message.
    #[default]
    Midi1,
    /// The packet holds a [`Midi2Voice`](super::Midi2Voice) message.
    Midi2,
}

/// Converts one sender's MIDI 1.0 messages to the packets of one group.
///
/// With [`Protocol::Midi1`] the packer has no state. With [`Protocol::Midi2`] it holds a bank
/// select until its program change, and the MSB of a data entry until the channel's next message.
/// It has no timer, so call [`Packer::flush`] if that message may never come.
#[derive(Debug)]
pub struct Packer {
    group: u8,
    protocol: Protocol,
    framing: SysexFraming,
    widener: Widener,
}

impl Packer {
    pub fn new(group: u8, protocol: Protocol, framing: SysexFraming) -> Self {
        Self { group, protocol, framing, widener: Widener::default() }
    }

    /// Emits the packet for `short`, unless it is held. Pending data entries may come out first.
    pub fn pack_short(&mut self, short: ShortMessage, emit: &mut impl FnMut(Packet)) {
        match self.protocol {
            Protocol::Midi1 => emit(Packet::from_short(self.group, short)),
            Protocol::Midi2 => self.widener.feed(self.group, short, emit),
        }
    }

    /// Returns the packets of a whole SysEx, which must include its F0 and F7.
    pub fn pack_sysex(&self, message: Vec<u8>) -> Fragments<Vec<u8>> {
        Fragments::sysex7(self.group, self.framing, message)
    }

    /// Emits each data entry that is waiting for its LSB, with an LSB of 0. Bank selects stay held.
    pub fn flush(&mut self, emit: &mut impl FnMut(Packet)) {
        for channel in 0..CHANNEL_COUNT as u8 {
            self.flush_channel(channel, emit);
        }
    }

    /// Like [`Packer::flush`], but for one channel.
    pub fn flush_channel(&mut self, channel: u8, emit: &mut impl FnMut(Packet)) {
        self.widener.flush(self.group, channel, emit);
    }

    /// Whether a data entry on this channel is waiting for its LSB.
    pub fn awaits_data_lsb(&self, channel: u8) -> bool {
        self.widener.awaits_data_lsb(channel)
    }

    /// How many bank selects and data entries are held, and so would be lost with the packer.
    pub fn pending_count(&self) -> usize {
        self.widener.pending_count()
    }
}
