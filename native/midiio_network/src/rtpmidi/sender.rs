//! The sending half of a session: it packs messages into packets, and protects them from loss.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use midiio_core::raw_message::ShortMessage;
use midiio_core::status::{SYSEX_DELIMITERS_LEN, SYSEX_END, SYSEX_START};

use super::checksum::Checksum;
use super::clock_sync::SessionClock;
use super::commands::CANCEL;
use super::data_packet::{self, RtpHeader};
use super::journal::History;
use crate::endpoint::{Actions, MAX_DATAGRAM, SocketRole};
use crate::window::SendWindow;

/// The pause before the first guard packet. It doubles for each further one, up to the longest.
const FIRST_GUARD_DELAY: Duration = Duration::from_millis(20);
const LONGEST_GUARD_DELAY: Duration = Duration::from_secs(1);
/// How many guard packets follow the last message if no feedback stops them. They take 11 s, so
/// an outage that swallows them all also delays an exchange of times, which then restarts them.
const MAX_GUARDS: u32 = 16;
/// All commands of a packet are sent at the same moment, so each delta time is this one byte.
const NO_DELAY: u8 = 0;

/// How far the SysEx that is being sent has come.
#[derive(Clone, Copy, PartialEq, Eq)]
enum SysexProgress {
    None,
    /// Only its F0 has been given. A first segment needs a data byte, so nothing has been sent.
    Opened,
    Segmented,
}

/// Sends one stream of packets to one peer.
///
/// Packets are numbered with 64 bits here, and the low 16 are their RTP sequence numbers.
pub(super) struct StreamSender {
    to: SocketAddr,
    ssrc: u32,
    clock: SessionClock,
    pub sends_journal: bool,
    pub sends_checksum: bool,
    pub window: SendWindow,
    next_packet: u64,
    /// The number after that of the last packet with commands.
    data_end: u64,
    /// The number after that of the last packet which the peer has confirmed.
    confirmed_end: u64,
    is_feedback_in_upper_half: bool,
    /// When the next guard packet is due, and how many have been sent since the last message.
    next_guard: Option<(Instant, u32)>,
    sysex: SysexProgress,
    history: History,
    checksum: Checksum,
    /// The packet that is being filled. These buffers are kept to save allocations.
    draft: DraftPacket,
    datagram: Vec<u8>,
}

#[derive(Default)]
struct DraftPacket {
    commands: Vec<u8>,
    /// The journal and the checksum describe the packets before this one.
    journal: Vec<u8>,
    checksum: Checksum,
}

impl DraftPacket {
    /// The length of the longest command that still fits.
    fn free_space(&self) -> usize {
        let used = data_packet::OVERHEAD + self.journal.len() + self.commands.len();
        MAX_DATAGRAM.saturating_sub(used + size_of_val(&NO_DELAY))
    }
}

impl StreamSender {
    pub fn new(to: SocketAddr, ssrc: u32, clock: SessionClock, first_sequence: u16) -> Self {
        let first_packet = u64::from(first_sequence);
        Self {
            to,
            ssrc,
            clock,
            sends_journal: true,
            sends_checksum: false,
            window: SendWindow::default(),
            next_packet: first_packet,
            data_end: first_packet,
            confirmed_end: first_packet,
            is_feedback_in_upper_half: false,
            next_guard: None,
            sysex: SysexProgress::None,
            history: History::new(first_packet),
            checksum: Checksum::default(),
            draft: DraftPacket::default(),
            datagram: Vec::new(),
        }
    }

    /// Sends short messages and parts of SysEx, in as few packets as they fit.
    pub fn send(&mut self, pieces: &[&[u8]], actions: &mut dyn Actions, now: Instant) {
        self.begin_packet();
        for piece in pieces {
            match ShortMessage::from_slice(piece) {
                Some(short) => self.add_short(short, actions, now),
                None => self.add_sysex_part(piece, actions, now),
            }
        }
        if !self.draft.commands.is_empty() {
            self.transmit_packet(actions, now);
        }
    }

    fn add_short(&mut self, short: ShortMessage, actions: &mut dyn Actions, now: Instant) {
        if !short.is_real_time() {
            self.cancel_sysex(actions, now);
        }
        self.make_space(short.len(), actions, now);
        self.add_command(&[&short]);
        self.history.record_short(short, self.next_packet);
        self.checksum.add_short(short);
    }

    fn add_sysex_part(&mut self, part: &[u8], actions: &mut dyn Actions, now: Instant) {
        let mut data = part;
        if let Some(rest) = data.strip_prefix(&[SYSEX_START]) {
            self.cancel_sysex(actions, now);
            self.sysex = SysexProgress::Opened;
            data = rest;
        }
        let is_last = data.last() == Some(&SYSEX_END);
        if is_last {
            data.split_off_last();
        }
        // With no SysEx in progress, this peer has joined in the middle of one.
        while self.sysex != SysexProgress::None && (is_last || !data.is_empty()) {
            self.make_space(data.len() + SYSEX_DELIMITERS_LEN, actions, now);
            let fitting = self.draft.free_space().saturating_sub(SYSEX_DELIMITERS_LEN);
            let segment = data.split_off(..fitting.min(data.len())).unwrap_or_default();
            let head = if self.sysex == SysexProgress::Opened { SYSEX_START } else { SYSEX_END };
            let tail = if is_last && data.is_empty() { SYSEX_END } else { SYSEX_START };
            self.add_command(&[&[head], segment, &[tail]]);
            self.checksum.add_sysex_segment();
            if (head, tail) == (SYSEX_START, SYSEX_END) {
                self.history.record_whole_sysex(segment, self.next_packet);
            }
            self.sysex =
                if tail == SYSEX_END { SysexProgress::None } else { SysexProgress::Segmented };
        }
    }

    /// Tells the peer that the SysEx in progress, if there is one, will never be finished.
    fn cancel_sysex(&mut self, actions: &mut dyn Actions, now: Instant) {
        if self.sysex == SysexProgress::Segmented {
            self.make_space(SYSEX_DELIMITERS_LEN, actions, now);
            self.add_command(&[&[SYSEX_END, CANCEL]]);
            self.checksum.add_sysex_segment();
        }
        self.sysex = SysexProgress::None;
    }

    /// Begins a new packet if this one has commands, and has no space for `len` more bytes.
    fn make_space(&mut self, len: usize, actions: &mut dyn Actions, now: Instant) {
        if len > self.draft.free_space() && !self.draft.commands.is_empty() {
            self.transmit_packet(actions, now);
            self.begin_packet();
        }
    }

    fn add_command(&mut self, parts: &[&[u8]]) {
        if !self.draft.commands.is_empty() {
            self.draft.commands.push(NO_DELAY);
        }
        for part in parts {
            self.draft.commands.extend_from_slice(part);
        }
    }

    fn begin_packet(&mut self) {
        self.draft.commands.clear();
        self.draft.journal.clear();
        self.draft.checksum = self.checksum;
        if self.sends_journal {
            self.history.write_journal(self.next_packet, &mut self.draft.journal);
        }
    }

    fn transmit_packet(&mut self, actions: &mut dyn Actions, now: Instant) {
        let DraftPacket { commands, journal, checksum } = &self.draft;
        let header = RtpHeader {
            sequence: self.next_packet as u16,
            timestamp: self.clock.ticks(now) as u32,
            ssrc: self.ssrc,
        };
        let checksum = self.sends_checksum.then_some(*checksum);
        self.datagram.clear();
        data_packet::write(header, commands, journal, checksum, &mut self.datagram);
        actions.transmit(SocketRole::Data, self.to, &self.datagram);
        if !commands.is_empty() {
            self.window.sent(self.next_packet, self.datagram.len(), now);
            self.data_end = self.next_packet + 1;
            self.next_guard = Some((now + FIRST_GUARD_DELAY, 0));
        }
        self.next_packet += 1;
    }

    /// The checksum of all that was sent, if the peer can read one and has not confirmed all.
    pub fn unconfirmed_checksum(&self) -> Option<Checksum> {
        (self.sends_checksum && self.confirmed_end < self.data_end).then_some(self.checksum)
    }

    /// When the next guard packet is due. It is `None` once the peer has confirmed all messages, or
    /// has been sent [`MAX_GUARDS`] of them.
    pub fn next_guard_at(&self) -> Option<Instant> {
        self.next_guard.map(|(at, _)| at)
    }

    /// Sends a guard packet now, unless none is needed.
    pub fn send_guard(&mut self, actions: &mut dyn Actions, now: Instant) {
        let Some((_, earlier_guards)) = self.next_guard else { return };
        self.begin_packet();
        self.transmit_packet(actions, now);
        let guards = earlier_guards + 1;
        let delay = (FIRST_GUARD_DELAY * (1 << guards)).min(LONGEST_GUARD_DELAY);
        self.next_guard = (guards < MAX_GUARDS).then_some((now + delay, guards));
    }

    /// Starts the guard packets again if there are messages that the peer has not confirmed.
    pub fn restart_guards(&mut self, now: Instant) {
        if self.confirmed_end < self.data_end {
            self.next_guard = Some((now, 0));
        }
    }

    /// Takes the peer's feedback. Apple puts the sequence number into the upper half, with rubbish
    /// below it. Other peers put it into the lower half, and always leave the upper one zero.
    pub fn confirm(&mut self, [upper, lower]: [u16; 2], now: Instant) {
        self.is_feedback_in_upper_half |= upper != 0;
        let sequence = if self.is_feedback_in_upper_half { upper } else { lower };
        let newer_packets = (self.next_packet as u16).wrapping_sub(sequence).wrapping_sub(1);
        let end = self.next_packet.saturating_sub(newer_packets.into());
        if newer_packets > i16::MAX as u16 || end <= self.confirmed_end {
            return;
        }
        self.confirmed_end = end;
        self.history.forget_before(end);
        self.window.acknowledge(end - 1, now);
        if end >= self.data_end {
            self.next_guard = None;
        }
    }
}
