//! Making packets of a chosen protocol, from messages or from other packets.

use super::fragment::{Fragments, Framing};
use super::narrow::narrow;
use super::packet::Packet;
use super::typed::Ump;
use super::widen::Widener;
use crate::loss::Loss;
use crate::wire::Short;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Protocol {
    #[default]
    Midi1,
    Midi2,
}

/// MIDI 1.0 messages to the packets of one group.
#[derive(Debug)]
pub struct Packer {
    group: u8,
    protocol: Protocol,
    framing: Framing,
    widener: Widener,
}

impl Packer {
    pub fn new(group: u8, protocol: Protocol, framing: Framing) -> Self {
        Self { group, protocol, framing, widener: Widener::default() }
    }

    /// Makes none, one or two packets.
    pub fn short(&mut self, short: Short, emit: &mut impl FnMut(Packet)) {
        match self.protocol {
            Protocol::Midi1 => emit(Packet::from_short(self.group, short)),
            Protocol::Midi2 => self.widener.feed(self.group, short, emit),
        }
    }

    pub fn sysex(&self, message: Vec<u8>) -> Fragments<Vec<u8>> {
        Fragments::sysex7(self.group, self.framing, message)
    }

    /// Sends each data entry that waits for its low half.
    pub fn flush(&mut self, emit: &mut impl FnMut(Packet)) {
        (0..16).for_each(|channel| self.flush_channel(channel, emit));
    }

    pub fn flush_channel(&mut self, channel: u8, emit: &mut impl FnMut(Packet)) {
        self.widener.flush(self.group, channel, emit);
    }

    /// Whether a data entry waits for its low half.
    pub fn waits_on(&self, channel: u8) -> bool {
        self.widener.waits_on(channel)
    }

    /// How many bank selects and data entries have been taken but have made no packet yet.
    pub fn held(&self) -> usize {
        self.widener.held()
    }
}

/// Channel voice packets to one protocol, on all groups. Other packets pass unchanged.
#[derive(Debug)]
pub struct Translator {
    to: Protocol,
    groups: [Packer; 16],
}

impl Translator {
    pub fn new(to: Protocol) -> Self {
        Self {
            to,
            groups: std::array::from_fn(|group| Packer::new(group as u8, to, Framing::Standard)),
        }
    }

    pub fn feed(&mut self, packet: Packet, emit: &mut impl FnMut(Result<Packet, Loss>)) {
        match (Ump::decode(&packet), self.to, self.groups.get_mut(usize::from(packet.group()))) {
            (Ump::Midi1 { message, .. }, Protocol::Midi2, Some(packer)) => {
                packer.short(message, &mut |packet| emit(Ok(packet)));
            }
            (Ump::Midi2 { group, message }, Protocol::Midi1, _) => {
                narrow(message, &mut |short| {
                    emit(short.map(|short| Packet::from_short(group, short)))
                });
            }
            _ => emit(Ok(packet)),
        }
    }

    pub fn flush(&mut self, emit: &mut impl FnMut(Packet)) {
        self.groups.iter_mut().for_each(|packer| packer.flush(emit));
    }

    /// Forgets all state, and reports what was held.
    pub fn reset(&mut self, report: &mut impl FnMut(Loss)) {
        (0..self.groups.iter().map(Packer::held).sum()).for_each(|_| report(Loss::Incomplete));
        *self = Self::new(self.to);
    }
}
