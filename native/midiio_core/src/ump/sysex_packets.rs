//! Consecutive SysEx packets, kept together as one message.
//!
//! An output queues and paces a SysEx as a unit, whether it consists of bytes or of packets.

use std::ops::Deref;

use super::fragment::{Fragment, FragmentPosition};
use super::packet::Packet;

/// One or more consecutive packets of one SysEx. It dereferences to the packets' bytes.
///
/// The packets may be only a part of their SysEx, because a caller can send one in several calls.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SysexPackets {
    packets: Vec<u8>,
    data_len: usize,
}

impl SysexPackets {
    /// Starts a sequence. Returns `None` unless `packet` is a SysEx packet with a valid byte count.
    pub fn begin(packet: Packet) -> Option<Self> {
        let data_len = Fragment::of(&packet)?.data?.len();
        Some(Self { packets: packet.to_vec(), data_len })
    }

    /// Appends `packet` if it continues the same SysEx, and returns whether it did.
    pub fn extend(&mut self, packet: Packet) -> bool {
        if let Some(last) = self.last_packet()
            && let (Some(last), Some(next)) = (Fragment::of(&last), Fragment::of(&packet))
            && last.stream == next.stream
            && matches!(last.position, Some(FragmentPosition::Start | FragmentPosition::Continue))
            && matches!(next.position, Some(FragmentPosition::Continue | FragmentPosition::End))
            && let Some(data) = next.data
        {
            self.data_len += data.len();
            self.packets.extend_from_slice(&packet);
            true
        } else {
            false
        }
    }

    /// The number of data bytes in all the packets, without headers or padding.
    pub const fn data_len(&self) -> usize {
        self.data_len
    }

    /// The length in bytes of each packet, which is the same for all of them.
    pub fn packet_len(&self) -> usize {
        Packet::first_of(self).map_or(1, |packet| packet.len())
    }

    /// Whether the last packet ends the SysEx.
    pub fn is_ended(&self) -> bool {
        let position = self.last_packet().and_then(|last| Fragment::of(&last)?.position);
        position.is_some_and(FragmentPosition::ends)
    }

    /// An empty end packet, which terminates the SysEx when only a part of it has been sent.
    pub fn early_end(&self) -> Option<Packet> {
        let stream = Fragment::of(&self.last_packet()?)?.stream;
        Some(stream.packet(FragmentPosition::End, &[]))
    }

    fn last_packet(&self) -> Option<Packet> {
        let start = self.packets.len().checked_sub(self.packet_len())?;
        Packet::first_of(self.packets.get(start..)?)
    }
}

impl Deref for SysexPackets {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.packets
    }
}
