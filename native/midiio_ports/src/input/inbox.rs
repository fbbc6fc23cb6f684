//! Messages that wait for an input's owner.
//!
//! They wait as MIDI 1.0 messages and become packets one at a time on their way out, so a full
//! inbox drops whole messages, and a huge SysEx is never converted in one go.

use std::collections::VecDeque;

use midiio_core::ump::{Fragments, Packer, Packet};
use midiio_core::wire::Wire;

use crate::clock::Time;
use crate::listener::{Content, Received};

/// The newest message is kept whatever its size.
const MAX_SYSEX_BYTES: usize = 64 << 20;

#[derive(Default)]
pub(super) struct Inbox {
    pub max_messages: usize,
    messages: VecDeque<(Wire, Time)>,
    sysex_bytes: usize,
    packer: Option<Packer>,
    /// What remains of the message that is leaving: at most 16 packets, or one SysEx.
    packets: VecDeque<Packet>,
    fragments: Option<Fragments<Vec<u8>>>,
    time: Time,
}

impl Inbox {
    pub fn push(&mut self, wire: Wire, time: Time) {
        self.sysex_bytes += wire.sysex_len();
        self.messages.push_back((wire, time));
    }

    /// Drops the oldest messages until the limits hold, and returns how many.
    pub fn trim(&mut self) -> usize {
        let before = self.messages.len();
        while self.messages.len() > self.max_messages
            || (self.sysex_bytes > MAX_SYSEX_BYTES && self.messages.len() > 1)
        {
            self.pop_message();
        }
        before - self.messages.len()
    }

    pub fn pop(&mut self) -> Option<Received> {
        loop {
            if let Some(packet) =
                self.packets.pop_front().or_else(|| self.fragments.as_mut()?.next())
            {
                return Some(Received { content: Content::Packet(packet), time: self.time });
            }
            self.fragments = None;
            let (wire, time) = self.pop_message()?;
            self.time = time;
            match (&mut self.packer, wire) {
                (None, wire) => return Some(Received { content: Content::Message(wire), time }),
                (Some(packer), Wire::Short(short)) => {
                    packer.short(short, &mut |packet| self.packets.push_back(packet))
                }
                (Some(packer), Wire::SysEx(bytes)) => self.fragments = Some(packer.sysex(bytes)),
            }
        }
    }

    fn pop_message(&mut self) -> Option<(Wire, Time)> {
        self.messages.pop_front().inspect(|(wire, _)| self.sysex_bytes -= wire.sysex_len())
    }

    /// Counts a message that has left only in part, or that the packer holds.
    pub fn len(&self) -> usize {
        self.messages.len() + usize::from(self.is_leaving() || self.packer_waits())
    }

    fn is_leaving(&self) -> bool {
        !self.packets.is_empty()
            || self.fragments.as_ref().is_some_and(|fragments| !fragments.is_finished())
    }

    /// May say no when only messages that make no packet are left.
    pub fn is_empty(&self) -> bool {
        self.messages.is_empty() && !self.is_leaving()
    }

    /// Whether a message would come out as it went in, at once.
    pub fn is_needless(&self) -> bool {
        self.packer.is_none() && self.is_empty()
    }

    /// Returns how many bank selects the old packer still held.
    pub fn set_packer(&mut self, packer: Option<Packer>) -> usize {
        self.flush_packer();
        std::mem::replace(&mut self.packer, packer).map_or(0, |old| old.held())
    }

    /// Whether a data entry waits for a low half that is not in the inbox.
    pub fn packer_waits(&self) -> bool {
        self.packer.as_ref().is_some_and(Packer::needs_flush) && self.is_empty()
    }

    pub fn flush_packer(&mut self) {
        if let Some(packer) = &mut self.packer {
            packer.flush(&mut |packet| self.packets.push_back(packet));
        }
    }
}
