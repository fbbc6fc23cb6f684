//! Messages that wait for an input's owner.
//!
//! They wait as MIDI 1.0 messages and become packets one at a time on their way out, so a full
//! inbox drops whole messages, and a huge SysEx is never converted in one go.

use std::collections::VecDeque;
use std::time::Instant;

use midiio_core::raw_message::RawMessage;
use midiio_core::ump::{Fragments, Packer, Packet, SysexPackets};

use super::packing::TimedPacker;
use crate::clock::Time;
use crate::listener::{Received, ReceivedContent};

/// The most SysEx that the inbox holds. The newest message is kept whatever its size.
const MAX_SYSEX_BYTES: usize = 64 << 20;
/// One call drops at most this many messages. A lowered limit can leave millions too many, and the
/// caller may be one of the VM's schedulers.
const TRIM_BATCH: usize = 65536;

/// A bounded first-in, first-out queue of received messages.
///
/// [`Inbox::push`] always accepts a message, and the caller then calls [`Inbox::trim`] to drop the
/// oldest ones. One message can leave as several packets, each from one [`Inbox::pop`].
#[derive(Default)]
pub(super) struct Inbox {
    max_messages: usize,
    messages: VecDeque<(RawMessage, Time)>,
    sysex_bytes: usize,
    /// Set if the owner has asked for packets.
    packing: Option<TimedPacker>,
    /// The remaining packets, at most 16, of a short message that is leaving.
    packets: VecDeque<Packet>,
    /// The rest of a SysEx that is leaving, which arrived as bytes.
    fragments: Option<Fragments<Vec<u8>>>,
    /// A SysEx that is leaving, which arrived as packets, with the offset of the next one.
    sysex_packets: Option<(Box<SysexPackets>, usize)>,
    /// The time of the message that is leaving.
    time: Time,
}

impl Inbox {
    pub const fn set_limit(&mut self, messages: usize) {
        self.max_messages = messages;
    }

    pub const fn gives_packets(&self) -> bool {
        self.packing.is_some()
    }

    /// Adds a message. The packets of one SysEx are joined into one entry, up to the inbox's size.
    pub fn push(&mut self, mut message: RawMessage, time: Time) {
        if let RawMessage::Packet(packet) = message {
            let last = self.messages.back_mut().filter(|(last, _)| last.len() < MAX_SYSEX_BYTES);
            if last.is_some_and(|(last, _)| last.extend(packet)) {
                self.sysex_bytes += packet.len();
                return;
            }
            message = packet.into();
        }
        self.sysex_bytes += message.sysex_len();
        self.messages.push_back((message, time));
    }

    pub fn is_overfull(&self) -> bool {
        self.messages.len() > self.max_messages
            || (self.sysex_bytes > MAX_SYSEX_BYTES && self.messages.len() > 1)
    }

    /// Drops the oldest messages until the limits hold, or a batch of them, and returns how many.
    pub fn trim(&mut self) -> usize {
        let mut dropped = 0;
        while dropped < TRIM_BATCH && self.is_overfull() {
            self.pop_message();
            dropped += 1;
        }
        dropped
    }

    pub fn pop(&mut self, now: Instant) -> Option<Received> {
        loop {
            if let Some(packet) = self.next_packet() {
                return Some(Received {
                    content: ReceivedContent::Packet(packet),
                    time: self.time,
                });
            }
            self.fragments = None;
            let (message, time) = self.pop_message()?;
            self.time = time;
            match (&mut self.packing, message) {
                (_, RawMessage::Packet(packet)) => self.packets.push_back(packet),
                (_, RawMessage::SysexPackets(sysex_packets)) => {
                    self.sysex_packets = Some((sysex_packets, 0))
                }
                (None, message) => {
                    return Some(Received { content: ReceivedContent::Message(message), time });
                }
                (Some(packing), RawMessage::Short(short)) => {
                    packing.pack_short(short, now, &mut |packet| self.packets.push_back(packet))
                }
                (Some(packing), RawMessage::SysEx(bytes)) => {
                    self.fragments = Some(packing.packer.pack_sysex(bytes))
                }
            }
        }
    }

    fn next_packet(&mut self) -> Option<Packet> {
        let Some((sysex_packets, offset)) = &mut self.sysex_packets else {
            return self.packets.pop_front().or_else(|| self.fragments.as_mut()?.next());
        };
        let packet = sysex_packets.get(*offset..).and_then(Packet::first_of);
        *offset += sysex_packets.packet_len();
        self.sysex_packets.take_if(|(sysex_packets, offset)| *offset >= sysex_packets.len());
        packet
    }

    fn pop_message(&mut self) -> Option<(RawMessage, Time)> {
        self.messages.pop_front().inspect(|(message, _)| self.sysex_bytes -= message.sysex_len())
    }

    /// How many messages wait. That includes one that has left only in part, or that the packer
    /// holds.
    pub fn len(&self) -> usize {
        self.messages.len() + usize::from(self.is_leaving() || self.packer_deadline().is_some())
    }

    fn is_leaving(&self) -> bool {
        !self.packets.is_empty()
            || self.sysex_packets.is_some()
            || self.fragments.as_ref().is_some_and(|fragments| !fragments.is_finished())
    }

    /// Whether nothing is left to pop. The answer can be `false` although the remaining messages
    /// will make no packet.
    pub fn is_empty(&self) -> bool {
        self.messages.is_empty() && !self.is_leaving()
    }

    /// Whether a message that is pushed now would be popped next, and unchanged.
    pub fn can_be_bypassed(&self) -> bool {
        self.packing.is_none() && self.is_empty()
    }

    /// Replaces the packer. Returns how many bank selects the old one still held, which are lost.
    pub fn set_packer(&mut self, packer: Option<Packer>) -> usize {
        let old = std::mem::replace(&mut self.packing, packer.map(TimedPacker::new));
        let Some(TimedPacker { mut packer, .. }) = old else { return 0 };
        packer.flush(&mut |packet| self.packets.push_back(packet));
        packer.pending_count()
    }

    /// When the first data entry stops waiting for a low half that is not in the inbox.
    pub fn packer_deadline(&self) -> Option<Instant> {
        self.packing.as_ref().filter(|_| self.is_empty())?.deadline()
    }

    /// Makes packets of the data entries whose low halves have not come in time.
    pub fn flush_overdue(&mut self, now: Instant) {
        if self.is_empty()
            && let Some(packing) = &mut self.packing
        {
            packing.flush_overdue(now, &mut |packet| self.packets.push_back(packet));
        }
    }
}
