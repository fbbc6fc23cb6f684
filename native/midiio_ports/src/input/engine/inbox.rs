//! Messages that wait for an input's owner.
//!
//! They wait as MIDI 1.0 messages and become packets one at a time on their way out, so a full
//! inbox drops whole messages, and a huge SysEx is never converted in one go.

use std::collections::VecDeque;
use std::time::Instant;

use midiio_core::ump::{Fragments, Packer, Packet, Run};
use midiio_core::wire::Wire;

use super::packing::Packing;
use crate::clock::Time;
use crate::listener::{Content, Received};

/// The newest message is kept whatever its size.
const MAX_SYSEX_BYTES: usize = 64 << 20;
/// A lowered limit can leave millions too many, and the caller may be a scheduler.
const TRIM_BATCH: usize = 65536;

#[derive(Default)]
pub(super) struct Inbox {
    max_messages: usize,
    messages: VecDeque<(Wire, Time)>,
    sysex_bytes: usize,
    packing: Option<Packing>,
    /// What remains of the message that is leaving: at most 16 packets, or one SysEx.
    packets: VecDeque<Packet>,
    fragments: Option<Fragments<Vec<u8>>>,
    run: Option<(Box<Run>, usize)>,
    time: Time,
}

impl Inbox {
    pub const fn set_limit(&mut self, messages: usize) {
        self.max_messages = messages;
    }

    pub const fn gives_packets(&self) -> bool {
        self.packing.is_some()
    }

    /// The packets of a SysEx wait as one message, of at most the inbox's size.
    pub fn push(&mut self, mut wire: Wire, time: Time) {
        if let Wire::Packet(packet) = wire {
            let last = self.messages.back_mut().filter(|(last, _)| last.len() < MAX_SYSEX_BYTES);
            if last.is_some_and(|(last, _)| last.extend(packet)) {
                self.sysex_bytes += packet.len();
                return;
            }
            wire = packet.into();
        }
        self.sysex_bytes += wire.sysex_len();
        self.messages.push_back((wire, time));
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
                return Some(Received { content: Content::Packet(packet), time: self.time });
            }
            self.fragments = None;
            let (wire, time) = self.pop_message()?;
            self.time = time;
            match (&mut self.packing, wire) {
                (_, Wire::Packet(packet)) => self.packets.push_back(packet),
                (_, Wire::Run(run)) => self.run = Some((run, 0)),
                (None, wire) => return Some(Received { content: Content::Message(wire), time }),
                (Some(packing), Wire::Short(short)) => {
                    packing.short(short, now, &mut |packet| self.packets.push_back(packet))
                }
                (Some(packing), Wire::SysEx(bytes)) => {
                    self.fragments = Some(packing.packer.sysex(bytes))
                }
            }
        }
    }

    fn next_packet(&mut self) -> Option<Packet> {
        let Some((run, offset)) = &mut self.run else {
            return self.packets.pop_front().or_else(|| self.fragments.as_mut()?.next());
        };
        let packet = run.get(*offset..).and_then(Packet::first_of);
        *offset += run.packet_len();
        self.run.take_if(|(run, offset)| *offset >= run.len());
        packet
    }

    fn pop_message(&mut self) -> Option<(Wire, Time)> {
        self.messages.pop_front().inspect(|(wire, _)| self.sysex_bytes -= wire.sysex_len())
    }

    /// Counts a message that has left only in part, or that the packer holds.
    pub fn len(&self) -> usize {
        self.messages.len() + usize::from(self.is_leaving() || self.packer_deadline().is_some())
    }

    fn is_leaving(&self) -> bool {
        !self.packets.is_empty()
            || self.run.is_some()
            || self.fragments.as_ref().is_some_and(|fragments| !fragments.is_finished())
    }

    /// It can be false although the messages that are left will make no packet.
    pub fn is_empty(&self) -> bool {
        self.messages.is_empty() && !self.is_leaving()
    }

    /// Whether a message that is pushed now would be popped next, and unchanged.
    pub fn can_be_bypassed(&self) -> bool {
        self.packing.is_none() && self.is_empty()
    }

    /// Returns how many bank selects the old packer still held.
    pub fn set_packer(&mut self, packer: Option<Packer>) -> usize {
        let old = std::mem::replace(&mut self.packing, packer.map(Packing::new));
        let Some(Packing { mut packer, .. }) = old else { return 0 };
        packer.flush(&mut |packet| self.packets.push_back(packet));
        packer.held()
    }

    /// When the first data entry stops waiting for a low half that is not in the inbox.
    pub fn packer_deadline(&self) -> Option<Instant> {
        self.packing.as_ref().filter(|_| self.is_empty())?.deadline()
    }

    pub fn flush_overdue(&mut self, now: Instant) {
        if let (true, Some(packing)) = (self.is_empty(), &mut self.packing) {
            packing.flush_overdue(now, &mut |packet| self.packets.push_back(packet));
        }
    }
}
