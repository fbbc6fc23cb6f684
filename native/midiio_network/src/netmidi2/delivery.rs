//! Passes a peer's packets to the ports, once they are in order.

use std::time::Instant;

use midiio_core::ump::{Fragment, FragmentPosition, Packet, Packets, SysexStream};

use super::responder::Responder;
use crate::peer::Peer;
use crate::{Actions, Content, EndpointEvent};

pub struct Delivery {
    pub peer: Peer,
    pub responder: Responder,
    /// The SysEx streams that may have a hole, as one bit for each group. A stream is whole again
    /// when its next message starts.
    broken_sysex7: u16,
    /// The same for each stream id of SysEx8.
    broken_sysex8: Box<[u16; 256]>,
}

impl Delivery {
    pub fn new(peer: Peer, responder: Responder) -> Self {
        Self { peer, responder, broken_sysex7: 0, broken_sysex8: Box::new([0; _]) }
    }

    /// Delivers the payload of one data command.
    pub fn deliver(&mut self, packets: &[u8], actions: &mut dyn Actions, now: Instant) {
        for packet in Packets::new(packets) {
            let Ok(packet) = packet else {
                actions.emit(EndpointEvent::Malformed);
                self.release(actions, now);
                return;
            };
            if !self.continues_broken_sysex(&packet) && !self.responder.take_request(&packet, now) {
                self.peer.deliver(Content::Packet(packet), now, actions);
            }
        }
    }

    /// Ends the peer's notes and SysEx messages, because the packets that would have done so may be
    /// missing.
    pub fn release(&mut self, actions: &mut dyn Actions, now: Instant) {
        self.break_sysex();
        self.peer.release(actions, now);
    }

    /// Drops the rest of each SysEx that is under way.
    pub fn break_sysex(&mut self) {
        self.broken_sysex7 = u16::MAX;
        self.broken_sysex8.fill(u16::MAX);
    }

    fn continues_broken_sysex(&mut self, packet: &Packet) -> bool {
        let Some(fragment) = Fragment::of(packet) else { return false };
        let groups = match fragment.stream {
            SysexStream::SysEx7 { .. } => Some(&mut self.broken_sysex7),
            SysexStream::SysEx8 { id, .. } => self.broken_sysex8.get_mut(usize::from(id)),
        };
        let Some(groups) = groups else { return false };
        let group = 1 << packet.group();
        if matches!(fragment.position, Some(FragmentPosition::Start | FragmentPosition::Complete)) {
            *groups &= !group;
        }
        *groups & group != 0
    }
}
