//! The outgoing half of a session: data, probes, flow control and retransmission.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::ops::Range;
use std::time::{Duration, Instant};

use super::command::{self, Command, HEADER_LEN, SIGNATURE};
use super::history::History;
use crate::window::SendWindow;
use crate::{Actions, MAX_DATAGRAM, SocketRole};

/// The most bytes of packets that the standard allows in one command.
const MAX_COMMAND_PAYLOAD: usize = 256;
/// How many earlier commands a datagram repeats. It has no more new ones than that, so the next
/// datagram makes up for all of it.
pub const FEC_DEPTH: u64 = 2;
/// The longest datagram without FEC. Zephyr reads no more than this.
const MAX_PLAIN_DATAGRAM: usize = 256;
/// The bytes that the signature and a ping take in a datagram.
const OVERHEAD: usize = SIGNATURE.len() + HEADER_LEN + size_of::<u32>();

/// In a burst, one in this many datagrams has a ping. The send window holds twice as many.
const DATAGRAMS_PER_PING: u64 = 8;
/// The most unanswered pings that are remembered.
const MAX_PINGS: usize = 64;
/// The first probe follows the last data after this long.
const PROBE_DELAY: Duration = Duration::from_millis(1);
/// The bounds of the interval between probes while data is unconfirmed. It doubles each time.
const MIN_PROBE_INTERVAL: Duration = Duration::from_millis(10);
const MAX_PROBE_INTERVAL: Duration = Duration::from_millis(100);
/// The interval between probes in an idle session.
const IDLE_INTERVAL: Duration = Duration::from_secs(2);
/// The same while the peer doesn't reply. It fits so many tries into the session's time-out that
/// heavy loss isn't mistaken for death.
const UNANSWERED_INTERVAL: Duration = Duration::from_millis(250);
/// How long unconfirmed data may hold up a flush, or further data.
const CONFIRMATION_TIMEOUT: Duration = Duration::from_secs(2);

struct Ping {
    /// The number of the datagram that it was in. The low bits are the ping's id.
    datagram: u64,
    sent_at: Instant,
    /// A peer that has read the ping knows of all commands below this number.
    covers: u64,
}

pub struct Sender {
    to: SocketAddr,
    pub uses_fec: bool,
    /// Zephyr refuses empty commands, and gets no more after it has said so.
    pub sends_empty_commands: bool,
    /// While a reset is under way, data is only added to the history.
    is_paused: bool,
    history: History,
    /// The peer has received, or has given up on, all commands below this number.
    confirmed: u64,
    /// The number after that of the last command with the user's packets.
    data_end: u64,
    /// What `confirmed` must reach for a flush, and when we stop waiting for that.
    flush: Option<(u64, Instant)>,
    window: SendWindow,
    /// Retransmissions have their own window, so that neither they nor new data starve the other.
    repair_window: SendWindow,
    /// How many datagrams have been sent.
    datagrams: u64,
    last_pinged_datagram: u64,
    pings: VecDeque<Ping>,
    pub round_trip: Option<Duration>,
    probe_at: Instant,
    probe_interval: Duration,
    /// The datagram that is being built. It is kept so that sending allocates nothing.
    buffer: Vec<u8>,
}

impl Sender {
    /// Makes a sender that is paused.
    pub fn new(to: SocketAddr, uses_fec: bool, now: Instant) -> Self {
        let mut sender = Self {
            to,
            uses_fec,
            sends_empty_commands: true,
            is_paused: true,
            history: History::default(),
            confirmed: 0,
            data_end: 0,
            flush: None,
            window: SendWindow::default(),
            repair_window: SendWindow::default(),
            datagrams: 0,
            last_pinged_datagram: 0,
            pings: VecDeque::new(),
            round_trip: None,
            probe_at: now,
            probe_interval: MIN_PROBE_INTERVAL,
            buffer: Vec::new(),
        };
        sender.reset(now);
        sender
    }

    /// Forgets all data, starts the numbers again, and pauses.
    pub fn reset(&mut self, now: Instant) {
        self.history = History::default();
        // Some peers count from 1, so receivers can't be relied on to miss command 0. An empty one
        // loses nothing.
        if self.sends_empty_commands {
            self.history.push(&[], now);
        }
        self.pings.clear();
        (self.confirmed, self.data_end, self.flush, self.is_paused) = (0, 0, None, true);
    }

    /// Ends the pause with a ping, and sends what has been added since the reset.
    pub fn resume(&mut self, actions: &mut dyn Actions, now: Instant) {
        self.is_paused = false;
        let first = self.history.first();
        let second = self.history.end().min(first + 1);
        self.transmit(first..second, true, actions, now);
        self.repair(second..self.history.end(), actions, now);
        self.probe_at = now + if self.is_flushed() { UNANSWERED_INTERVAL } else { PROBE_DELAY };
    }

    /// Whether more data may be sent. Besides a full window, data waits while it could push
    /// something out of the history that the peer may still ask for.
    pub fn is_open(&self, now: Instant) -> bool {
        let backlog_since = self.history.half_full_since(self.confirmed);
        self.window.is_open(now)
            && backlog_since.is_none_or(|since| now >= since + CONFIRMATION_TIMEOUT)
    }

    pub const fn is_flushed(&self) -> bool {
        self.flush.is_none()
    }

    /// Sends the user's packets, for which a flush waits.
    pub fn send(&mut self, packets: &[&[u8]], actions: &mut dyn Actions, now: Instant) {
        self.send_unawaited(packets, actions, now);
        self.data_end = self.history.end();
        self.flush = Some((self.data_end, now + CONFIRMATION_TIMEOUT));
    }

    /// If the peer has not confirmed all data, this is an empty command whose number reveals a loss.
    pub fn last_probe(&self) -> Option<Command<'static>> {
        let is_needed = self.confirmed < self.data_end && self.sends_empty_commands;
        let number = self.history.end() as u16;
        (is_needed && !self.is_paused).then_some(Command::Data { number, packets: &[] })
    }

    /// Sends packets for which no flush waits. Answers to discovery go this way, so that a peer's
    /// requests can't prolong a flush.
    pub fn send_unawaited(&mut self, packets: &[&[u8]], actions: &mut dyn Actions, now: Instant) {
        let mut next = self.history.end();
        let mut rest = packets;
        while !rest.is_empty() {
            let mut len = 0;
            let fitting = rest.iter().take_while(|packet| {
                len += packet.len();
                self.uses_fec && len <= MAX_COMMAND_PAYLOAD
            });
            let count = fitting.count().max(1);
            self.history.push(rest.split_off(..count).unwrap_or_default(), now);
        }
        while next < self.history.end() && !self.is_paused {
            let numbers = if self.uses_fec {
                next.saturating_sub(FEC_DEPTH)..self.history.end().min(next + FEC_DEPTH)
            } else {
                self.fitting(next..self.history.end())
            };
            next = numbers.end;
            let len = self.transmit(numbers, false, actions, now);
            self.window.sent(self.datagrams, len, now);
        }
        self.probe_at = now + PROBE_DELAY;
        self.probe_interval = MIN_PROBE_INTERVAL.max(2 * self.round_trip.unwrap_or_default());
    }

    /// Answers a retransmit request, as far as the window for repairs allows. Returns the full
    /// number of the first command that the peer lacks, or 0 if we have never sent that number.
    pub fn retransmit(
        &mut self,
        first: u16,
        count: u16,
        actions: &mut dyn Actions,
        now: Instant,
    ) -> u64 {
        let end = self.history.end();
        let start = command::extend_number(first, end).filter(|&start| start <= end);
        if let Some(start) = start {
            // MIDI 2.0 Workbench starts at the last command that it has, so it needs one more.
            let stop = if count == 0 { end } else { end.min(start + u64::from(count) + 1) };
            self.repair(start.max(self.history.first())..stop, actions, now);
        }
        let is_gone = start.is_none_or(|start| start < self.history.first());
        if is_gone && self.repair_window.is_open(now) {
            command::transmit(&[Command::RetransmitError(first)], self.to, actions);
            self.repair_window.sent(self.datagrams, OVERHEAD, now);
        }
        start.unwrap_or(0)
    }

    /// Handles a ping's reply. `first_missing` is the lowest number that the same datagram asked
    /// for.
    pub fn acknowledge(&mut self, id: u32, first_missing: Option<u64>, now: Instant) {
        let index = self.pings.iter().position(|ping| ping.datagram as u32 == id);
        let Some(ping) = index.and_then(|index| self.pings.drain(..=index).next_back()) else {
            return;
        };
        self.round_trip = Some(now.saturating_duration_since(ping.sent_at));
        self.window.acknowledge(ping.datagram, now);
        self.repair_window.acknowledge(ping.datagram, now);
        self.confirmed = self.confirmed.max(ping.covers.min(first_missing.unwrap_or(u64::MAX)));
        self.flush.take_if(|(end, _)| self.confirmed >= *end);
        if self.confirmed == self.history.end() {
            self.probe_at = now + IDLE_INTERVAL;
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        (!self.is_paused).then_some(self.probe_at)
    }

    /// Sends a probe if one is due. An idle session's pings are probes too, because a peer that has
    /// restarted answers a ping as if nothing had happened, but answers data with a bye.
    pub fn poll(&mut self, actions: &mut dyn Actions, now: Instant) {
        if self.is_paused || now < self.probe_at {
            return;
        }
        let next = self.history.end();
        if self.sends_empty_commands {
            self.history.push(&[], now);
        }
        let first = if self.uses_fec { next.saturating_sub(FEC_DEPTH) } else { next };
        self.transmit(first..self.history.end(), true, actions, now);
        self.flush.take_if(|(_, give_up_at)| now >= *give_up_at);
        let interval = self.probe_interval.min(MAX_PROBE_INTERVAL);
        self.probe_at = now + if self.is_flushed() { UNANSWERED_INTERVAL } else { interval };
        self.probe_interval = 2 * interval;
    }

    fn repair(&mut self, mut numbers: Range<u64>, actions: &mut dyn Actions, now: Instant) {
        while !numbers.is_empty() && self.repair_window.is_open(now) {
            let fitting = self.fitting(numbers.clone());
            numbers.start = fitting.end;
            let len = self.transmit(fitting, false, actions, now);
            self.repair_window.sent(self.datagrams, len, now);
        }
    }

    /// As many of these commands as fit in one datagram, and at least one.
    fn fitting(&self, numbers: Range<u64>) -> Range<u64> {
        let space = if self.uses_fec { MAX_DATAGRAM } else { MAX_PLAIN_DATAGRAM } - OVERHEAD;
        let mut end = numbers.start + 1;
        while end < numbers.end && self.history.bytes(numbers.start..end + 1).len() <= space {
            end += 1;
        }
        numbers.start..end
    }

    /// Sends these commands as one datagram, and returns its length.
    fn transmit(
        &mut self,
        numbers: Range<u64>,
        must_ping: bool,
        actions: &mut dyn Actions,
        now: Instant,
    ) -> usize {
        self.datagrams += 1;
        self.buffer.clear();
        self.buffer.extend_from_slice(SIGNATURE);
        // The ping comes first, because Zephyr drops whatever follows an empty command.
        if must_ping || self.datagrams >= self.last_pinged_datagram + DATAGRAMS_PER_PING {
            Command::Ping(self.datagrams as u32).write(&mut self.buffer);
            if self.pings.len() == MAX_PINGS {
                self.pings.pop_front();
            }
            let (datagram, covers) = (self.datagrams, numbers.end);
            self.pings.push_back(Ping { datagram, sent_at: now, covers });
            self.last_pinged_datagram = datagram;
        }
        self.buffer.extend_from_slice(self.history.bytes(numbers));
        actions.transmit(SocketRole::Control, self.to, &self.buffer);
        self.buffer.len()
    }
}
