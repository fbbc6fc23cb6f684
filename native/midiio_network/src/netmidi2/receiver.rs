//! The incoming half of a session, which puts data commands in order and asks for missing ones.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::command::{self, Command};
use super::delivery::Delivery;
use super::history::{MAX_BYTES, MAX_COMMANDS};
use super::sender::FEC_DEPTH;
use crate::Actions;

/// How long we wait before we ask for a missing command, which may only have been overtaken.
const REORDER_WAIT: Duration = Duration::from_millis(5);
/// The bounds of the interval between requests for a gap. It doubles each time.
const MIN_REQUEST_INTERVAL: Duration = Duration::from_millis(10);
const MAX_REQUEST_INTERVAL: Duration = Duration::from_millis(100);
/// A gap is given up after this long without progress.
const GAP_TIMEOUT: Duration = Duration::from_secs(1);
/// The same for a peer that has only ever ignored our requests, and for command 0, which some
/// peers never send. Two round trips are added.
const SHORT_GAP_TIMEOUT: Duration = Duration::from_millis(30);
/// The most gaps that one datagram asks for, and how many held commands are searched for them.
const MAX_REQUESTS: usize = 16;
const MAX_SEARCHED: usize = 1024;
/// A number up to this far behind the next one is old, and any other is new. The split is uneven,
/// because a sender can get through more than half of the numbers in an outage.
const MAX_BEHIND: u64 = 2 * MAX_COMMANDS as u64;

/// What we have learned about whether the peer retransmits.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Retransmission {
    Untried,
    Works,
    Ignored,
    Refused,
}

struct Held {
    packets: Box<[u8]>,
    arrived_at: Instant,
}

/// Numbers here don't wrap. The wire has their low 16 bits.
pub struct Receiver {
    /// The number of the next command to deliver.
    next: u64,
    /// The commands that wait behind a gap. They have the limits of the sender's history, beyond
    /// which the oldest gap is given up.
    held: BTreeMap<u64, Held>,
    held_bytes: usize,
    retransmission: Retransmission,
    /// When a missing command last arrived, or the session began.
    repaired_at: Instant,
    request_at: Instant,
    request_interval: Duration,
    /// Whether a request has been sent since `held` was last empty.
    has_asked: bool,
    fec: FecTally,
    pub round_trip: Duration,
}

impl Receiver {
    pub const fn new(now: Instant) -> Self {
        Self {
            next: 0,
            held: BTreeMap::new(),
            held_bytes: 0,
            retransmission: Retransmission::Untried,
            repaired_at: now,
            request_at: now,
            request_interval: MIN_REQUEST_INTERVAL,
            has_asked: false,
            fec: FecTally { depth: 0, old: 0, new: 0 },
            round_trip: Duration::ZERO,
        }
    }

    /// Whether a data command has arrived since the numbers last started.
    pub fn has_had_data(&self) -> bool {
        self.next > 0 || !self.held.is_empty()
    }

    /// Handles a data command.
    pub fn receive(
        &mut self,
        number: u16,
        packets: &[u8],
        delivery: &mut Delivery,
        actions: &mut dyn Actions,
        now: Instant,
    ) {
        let number = self.full_number(number);
        let Some(number) = number.filter(|n| *n >= self.next && !self.held.contains_key(n)) else {
            self.fec.old += 1;
            return;
        };
        if self.held.last_key_value().is_some_and(|(&last, _)| number < last) {
            self.fec.old += 1;
            self.note_repair(now);
            // A peer that counts from 1 makes up an empty command 0 when it is asked for one.
            if number != 0 || !packets.is_empty() {
                delivery.peer.count_recovered(1);
            }
        } else {
            self.fec.new += 1;
        }
        if number == self.next {
            self.next += 1;
            delivery.deliver(packets, actions, now);
            self.deliver_held(delivery, actions, now);
            return;
        }
        if self.held.is_empty() {
            self.request_at = now + REORDER_WAIT;
            self.request_interval = MIN_REQUEST_INTERVAL;
            self.has_asked = false;
        }
        self.held_bytes += packets.len();
        self.held.insert(number, Held { packets: packets.into(), arrived_at: now });
        while self.held.len() > MAX_COMMANDS || self.held_bytes > MAX_BYTES {
            self.skip_gap(delivery, actions, now);
        }
    }

    /// Must be called after the last command of each datagram.
    pub fn end_datagram(&mut self, delivery: &mut Delivery) {
        delivery.peer.count_recovered(self.fec.end_datagram());
    }

    /// Handles a retransmit error. The standard leaves open whether its number is the first that is
    /// gone or the first that is kept. Either way, one that we have passed is about an earlier gap.
    pub fn gap_is_lost(
        &mut self,
        number: u16,
        delivery: &mut Delivery,
        actions: &mut dyn Actions,
        now: Instant,
    ) {
        if self.full_number(number).is_some_and(|number| number >= self.next) {
            self.skip_gap(delivery, actions, now);
        }
    }

    /// Records that the peer has refused a request, so that it gets no more.
    pub fn stop_asking(&mut self) {
        if self.has_asked {
            self.retransmission = Retransmission::Refused;
        }
    }

    /// Adds retransmit requests for the oldest gaps to the commands of a datagram.
    pub fn request(&mut self, commands: &mut Vec<Command>, now: Instant) {
        if self.held.is_empty() || self.retransmission == Retransmission::Refused {
            return;
        }
        let mut expected = self.next;
        let gaps = self.held.keys().take(MAX_SEARCHED).filter_map(|&number| {
            let first = std::mem::replace(&mut expected, number + 1);
            let count = (number - first) as u16;
            (count > 0).then_some(Command::Retransmit { first: first as u16, count })
        });
        commands.extend(gaps.take(MAX_REQUESTS));
        self.has_asked = true;
        let interval = self.request_interval.max(2 * self.round_trip).min(MAX_REQUEST_INTERVAL);
        self.request_at = now + interval;
        self.request_interval = 2 * interval;
    }

    pub fn deadline(&self) -> Option<Instant> {
        let give_up_at = self.give_up_at()?;
        let is_asking = self.retransmission != Retransmission::Refused;
        Some(if is_asking { give_up_at.min(self.request_at) } else { give_up_at })
    }

    /// Gives up the gaps that have timed out, and returns the requests that are due.
    pub fn poll(
        &mut self,
        delivery: &mut Delivery,
        actions: &mut dyn Actions,
        now: Instant,
    ) -> Vec<Command<'static>> {
        while self.give_up_at().is_some_and(|at| now >= at) {
            if self.retransmission == Retransmission::Untried && !self.lacks_only_command_0() {
                self.retransmission = Retransmission::Ignored;
            }
            self.skip_gap(delivery, actions, now);
        }
        let mut requests = Vec::new();
        if now >= self.request_at {
            self.request(&mut requests, now);
        }
        requests
    }

    /// Gives up every gap and delivers what was held, since nothing more will come. The numbers
    /// then start again.
    pub fn finish(&mut self, delivery: &mut Delivery, actions: &mut dyn Actions, now: Instant) {
        while !self.held.is_empty() {
            self.skip_gap(delivery, actions, now);
        }
        *self = Self { retransmission: self.retransmission, ..Self::new(now) };
    }

    fn full_number(&self, number: u16) -> Option<u64> {
        command::extend_number(number, self.next + (1 << 15) - MAX_BEHIND)
    }

    fn note_repair(&mut self, now: Instant) {
        self.repaired_at = now;
        self.request_interval = MIN_REQUEST_INTERVAL;
        if self.has_asked && self.retransmission != Retransmission::Refused {
            self.retransmission = Retransmission::Works;
        }
    }

    fn lacks_only_command_0(&self) -> bool {
        self.next == 0 && self.held.contains_key(&1)
    }

    fn give_up_at(&self) -> Option<Instant> {
        let (_, first) = self.held.first_key_value()?;
        let short = GAP_TIMEOUT.min(SHORT_GAP_TIMEOUT + 2 * self.round_trip);
        let timeout = match self.retransmission {
            Retransmission::Refused => REORDER_WAIT,
            Retransmission::Ignored => short,
            _ if self.lacks_only_command_0() => short,
            Retransmission::Untried | Retransmission::Works => GAP_TIMEOUT,
        };
        Some(first.arrived_at.max(self.repaired_at) + timeout)
    }

    /// Reports the oldest gap as lost, and delivers what follows it.
    fn skip_gap(&mut self, delivery: &mut Delivery, actions: &mut dyn Actions, now: Instant) {
        let Some((&first_held, _)) = self.held.first_key_value() else { return };
        if self.lacks_only_command_0() {
            delivery.break_sysex();
        } else {
            delivery.peer.report_lost((first_held - self.next) as usize, actions);
            delivery.release(actions, now);
        }
        self.next = first_held;
        self.deliver_held(delivery, actions, now);
    }

    fn deliver_held(&mut self, delivery: &mut Delivery, actions: &mut dyn Actions, now: Instant) {
        while let Some(held) = self.held.remove(&self.next) {
            self.next += 1;
            self.held_bytes -= held.packets.len();
            delivery.deliver(&held.packets, actions, now);
        }
    }
}

/// Estimates how many commands FEC has repaired. They leave no gap, and nothing marks a command as
/// a repeat. But if a peer usually begins a datagram with old commands, and this one has fewer,
/// then the difference was lost the first time.
struct FecTally {
    /// How many old commands the previous datagram had.
    depth: u64,
    /// How many commands of this datagram were not beyond the highest number, and how many were.
    old: u64,
    new: u64,
}

impl FecTally {
    fn end_datagram(&mut self) -> usize {
        let (old, new) = (std::mem::take(&mut self.old), std::mem::take(&mut self.new));
        if new == 0 {
            return 0;
        }
        let depth = std::mem::replace(&mut self.depth, old.min(FEC_DEPTH));
        depth.saturating_sub(old).min(new - 1) as usize
    }
}
