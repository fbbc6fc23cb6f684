//! SysEx packets that queues and pacing treat as one message.

use std::ops::Deref;

use super::fragment::{Fragment, Place};
use super::packet::Packet;

/// Packets of one stream that follow each other: a whole SysEx, or a part of one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Run {
    packets: Vec<u8>,
    data_len: usize,
}

impl Run {
    /// `None` unless it is a packet of a SysEx.
    pub fn begin(packet: Packet) -> Option<Self> {
        let data_len = Fragment::of(&packet)?.data?.len();
        Some(Self { packets: packet.to_vec(), data_len })
    }

    /// Returns whether the packet continues this run, and is now part of it.
    pub fn extend(&mut self, packet: Packet) -> bool {
        let Some(last) = self.last() else { return false };
        let continues = Fragment::of(&last).zip(Fragment::of(&packet)).filter(|(last, next)| {
            last.stream == next.stream
                && matches!(last.place, Some(Place::Start | Place::Continue))
                && matches!(next.place, Some(Place::Continue | Place::End))
        });
        let Some(data) = continues.and_then(|(_, next)| next.data) else { return false };
        self.data_len += data.len();
        self.packets.extend_from_slice(&packet);
        true
    }

    pub const fn data_len(&self) -> usize {
        self.data_len
    }

    /// All its packets have this length.
    pub fn packet_len(&self) -> usize {
        Packet::first_of(self).map_or(1, |packet| packet.len())
    }

    pub fn is_ended(&self) -> bool {
        self.last().and_then(|last| Fragment::of(&last)?.place).is_some_and(Place::ends)
    }

    /// What ends its SysEx when only a part has been sent.
    pub fn early_end(&self) -> Option<Packet> {
        Some(Fragment::of(&self.last()?)?.stream.packet(Place::End, &[]))
    }

    fn last(&self) -> Option<Packet> {
        Packet::first_of(self.get(self.len().checked_sub(self.packet_len())?..)?)
    }
}

impl Deref for Run {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.packets
    }
}
