//! The receiving half of a session: it delivers a peer's commands, and repairs what was lost.

use std::time::{Duration, Instant};

use midiio_core::raw_message::ShortMessage;
use midiio_core::status::{self, SYSEX_END, SYSEX_START};

use super::checksum::Checksum;
use super::clock_sync::ticks_to_time;
use super::commands::{Command, Commands, SegmentEnding};
use super::data_packet::DataPacket;
use super::journal::{self, StreamState};
use crate::endpoint::{Actions, Content, EndpointEvent};
use crate::peer::Peer;

/// Feedback is sent this long after a packet, or at once after [`PACKETS_PER_FEEDBACK`] of them.
/// Both are early enough to keep a midiio peer's send window open and its guard packets unsent.
const FEEDBACK_DELAY: Duration = Duration::from_millis(10);
const PACKETS_PER_FEEDBACK: u32 = 8;
/// A packet that is at most this far behind has been duplicated or overtaken. Two in a row from
/// further back mean that the peer has started its numbers again.
const MAX_MISORDER: u16 = 4096;
/// The delta times of one packet count only up to this sum. An input's times never go back, so one
/// absurd time would spoil those of all later messages.
const MAX_PACKET_DURATION: Duration = Duration::from_secs(10);

/// Receives one stream of packets from one peer.
///
/// Nothing waits for a missing packet. The journal of the next one replaces it, and it is ignored
/// if it arrives after all.
#[derive(Default)]
pub(super) struct StreamReceiver {
    /// The sequence number that comes next. It is `None` before the first packet.
    expected: Option<u16>,
    /// The successor of a packet that was far behind. If it comes next, the peer has started its
    /// numbers again.
    restart_sequence: Option<u16>,
    /// Whether the last packet could not be read to its end.
    was_damaged: bool,
    /// Whether a SysEx has begun, and has had no hole so far.
    is_in_sysex: bool,
    state: StreamState,
    checksum: Checksum,
    /// Whether `checksum` lacks messages whose loss has been reported. That happens at the start of
    /// a session, because a peer sends no checksum until the first exchange of times.
    is_checksum_stale: bool,
    feedback_at: Option<Instant>,
    packets_since_feedback: u32,
}

/// The packets that are missing before one that has arrived.
#[derive(Clone, Copy)]
struct Gap {
    packets: usize,
    /// Whether the journal reaches back to the start of the gap, and to a damaged packet before it.
    is_covered: bool,
    /// Whether the sequence numbers prove the gap. Before the first packet that arrives, the gap is
    /// only inferred from that packet's checkpoint.
    is_certain: bool,
}

impl StreamReceiver {
    /// Delivers a packet whose timestamp stands for the time `at`.
    pub fn receive(
        &mut self,
        packet: &DataPacket,
        at: Instant,
        peer: &mut Peer,
        actions: &mut dyn Actions,
        now: Instant,
    ) {
        let Some(gap) = self.gap_before(packet) else { return };
        if let Some(checksum) = packet.checksum
            && std::mem::take(&mut self.is_checksum_stale)
            && gap.packets == 0
        {
            self.checksum = checksum;
        }
        // This finds a loss from before the peer began to send checksums.
        let lacks_messages = packet.checksum.is_some_and(|checksum| checksum != self.checksum);
        if gap.packets > 0 || self.was_damaged || lacks_messages {
            self.repair(gap, packet, at, peer, actions);
        }
        self.expected = Some(packet.header.sequence.wrapping_add(1));
        self.was_damaged = false;
        for (ticks, command) in Commands::new(packet.commands, packet.has_first_delta) {
            let at = at + ticks_to_time(ticks).min(MAX_PACKET_DURATION);
            self.deliver_command(command, at, peer, actions);
        }

        self.packets_since_feedback += 1;
        // A guard packet means that the sender is waiting for feedback.
        if packet.commands.is_empty() || self.packets_since_feedback >= PACKETS_PER_FEEDBACK {
            self.feedback_at = Some(now);
        } else if self.feedback_at.is_none() {
            self.feedback_at = Some(now + FEEDBACK_DELAY);
        }
    }

    /// Returns `None` for a packet that is out of date.
    fn gap_before(&mut self, packet: &DataPacket) -> Option<Gap> {
        let sequence = packet.header.sequence;
        // This is how many of the preceding packets the journal describes.
        let journal_reach = packet.journal.as_ref().map(|it| sequence.wrapping_sub(it.checkpoint));
        let Some(expected) = self.expected else {
            let packets = journal_reach.unwrap_or(0).into();
            return Some(Gap { packets, is_covered: true, is_certain: false });
        };
        let restart_sequence = self.restart_sequence.take();
        let missing = sequence.wrapping_sub(expected);
        if missing <= i16::MAX as u16 {
            let needed = missing + u16::from(self.was_damaged);
            let is_covered = journal_reach.is_some_and(|reach| reach >= needed);
            Some(Gap { packets: missing.into(), is_covered, is_certain: true })
        } else if restart_sequence == Some(sequence) {
            Some(Gap { packets: 1, is_covered: false, is_certain: true })
        } else {
            if expected.wrapping_sub(sequence) > MAX_MISORDER {
                self.restart_sequence = Some(sequence.wrapping_add(1));
            }
            None
        }
    }

    /// Delivers what the packet's journal can restore, and counts the gap as recovered or lost.
    fn repair(
        &mut self,
        gap: Gap,
        packet: &DataPacket,
        at: Instant,
        peer: &mut Peer,
        actions: &mut dyn Actions,
    ) {
        if packet.checksum == Some(self.checksum) {
            // Only guard packets were lost, so even a SysEx in progress is still whole.
            if gap.is_certain {
                peer.count_recovered(gap.packets);
            }
            return;
        }
        self.abort_sysex(peer, actions);
        let repairs = journal::repair(&mut self.state, packet.journal.as_ref(), gap.is_covered);
        for &short in &repairs.messages {
            self.checksum.add_short(short);
            peer.deliver(Content::Short(short), at, actions);
        }
        let is_exact = match packet.checksum {
            Some(checksum) => std::mem::replace(&mut self.checksum, checksum) == checksum,
            None if !gap.is_certain && repairs.messages.is_empty() => return,
            // Without a checksum, each missing packet must at least be explained by a message.
            None => repairs.may_be_exact && repairs.messages.len() >= gap.packets,
        };
        self.is_checksum_stale |= packet.checksum.is_none() && !is_exact;
        if self.was_damaged && gap.packets == 0 {
            // The damage has been reported already, and no packet is missing.
        } else if is_exact {
            peer.count_recovered(gap.packets);
        } else if gap.is_certain || packet.checksum.is_some() {
            peer.report_lost(gap.packets.max(1), actions);
        } else {
            // A foreign peer's first checkpoint may lie far before this session.
            peer.report_lost(1, actions);
        }
    }

    fn deliver_command(
        &mut self,
        command: Command,
        at: Instant,
        peer: &mut Peer,
        actions: &mut dyn Actions,
    ) {
        match command {
            Command::Short(short) => self.deliver_short(short, at, peer, actions),
            Command::Segment { is_first, data, ending } => {
                self.deliver_segment(is_first, data, ending, at, peer, actions);
            }
            Command::Undefined => actions.emit(EndpointEvent::Malformed),
            Command::Damaged => {
                self.was_damaged = true;
                self.abort_sysex(peer, actions);
                actions.emit(EndpointEvent::Malformed);
            }
        }
    }

    fn deliver_short(
        &mut self,
        short: ShortMessage,
        at: Instant,
        peer: &mut Peer,
        actions: &mut dyn Actions,
    ) {
        if !short.is_real_time() {
            self.abort_sysex(peer, actions);
        }
        self.state.record_short(short, 0);
        self.checksum.add_short(short);
        peer.deliver(Content::Short(short), at, actions);
    }

    fn deliver_segment(
        &mut self,
        is_first: bool,
        data: &[u8],
        ending: SegmentEnding,
        at: Instant,
        peer: &mut Peer,
        actions: &mut dyn Actions,
    ) {
        self.checksum.add_sysex_segment();
        let mut part = Vec::with_capacity(data.len() + status::SYSEX_DELIMITERS_LEN);
        if is_first {
            self.abort_sysex(peer, actions);
            self.is_in_sysex = true;
            part.push(SYSEX_START);
        }
        for &byte in data {
            if !status::is_real_time(byte) {
                part.push(byte);
            } else if let Some(short) = ShortMessage::from_slice(&[byte]) {
                self.deliver_short(short, at, peer, actions);
            } else {
                actions.emit(EndpointEvent::Malformed);
            }
        }
        // Otherwise the start of this SysEx is missing, or there has been a hole in it.
        if self.is_in_sysex {
            if ending == SegmentEnding::Complete {
                part.push(SYSEX_END);
                self.is_in_sysex = false;
            }
            if !part.is_empty() {
                peer.deliver(Content::SysexPart(part), at, actions);
            }
        }
        match ending {
            SegmentEnding::Aborted => self.abort_sysex(peer, actions),
            SegmentEnding::Complete if is_first && journal::is_reset_sysex(data) => {
                self.state = StreamState::default();
            }
            SegmentEnding::Complete | SegmentEnding::Continued => {}
        }
    }

    fn abort_sysex(&mut self, peer: &Peer, actions: &mut dyn Actions) {
        if std::mem::take(&mut self.is_in_sysex) {
            peer.interrupt(actions);
        }
    }

    /// Reports a loss if the checksum of the whole stream shows that its end is missing.
    pub fn check_end(&self, checksum: Checksum, peer: &mut Peer, actions: &mut dyn Actions) {
        if checksum != self.checksum && !self.is_checksum_stale {
            peer.report_lost(1, actions);
        }
    }

    pub const fn feedback_at(&self) -> Option<Instant> {
        self.feedback_at
    }

    /// Returns the sequence number to confirm, if feedback is due.
    pub fn take_feedback(&mut self, now: Instant) -> Option<u16> {
        self.feedback_at.take_if(|at| *at <= now)?;
        self.packets_since_feedback = 0;
        Some(self.expected?.wrapping_sub(1))
    }
}
