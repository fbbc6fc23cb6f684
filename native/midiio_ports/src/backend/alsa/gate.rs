//! Flow control for one sending port: who receives, who has room, and who has hung.

use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use midiio_core::loss::Loss;
use midiio_core::status::{self, SYSEX_END, SYSEX_START};

use super::credit::{self, Reservation};
use super::kernel::{self, Address};
use super::listing;
use crate::backend::Stop;
use crate::port_info::Direction;
use crate::reporter::Reporter;

const STALL: Duration = Duration::from_secs(1);
/// "Midi Through" passes each event on at once, so its readers are ours.
const THROUGH: u8 = 14;
/// A new subscriber gets events before we know of it: at most for this long, and this many cells.
const SURVEY_LIFE: Duration = Duration::from_millis(20);
const SURVEY_CELLS: usize = 100;

struct Receiver {
    client: u8,
    ports: Vec<u8>,
    has_pool: bool,
    hardware: bool,
    full_since: Option<Instant>,
    stalled: bool,
}

pub struct Gate {
    source: Address,
    /// The one port that this one is connected to, unless it is virtual.
    target: Option<Address>,
    reporter: Arc<Reporter>,
    receivers: Vec<Receiver>,
    surveyed: Option<Instant>,
    cells_until_survey: usize,
    reservations: Vec<Reservation>,
    in_sysex: bool,
    /// Since the write began.
    pub left_someone_out: bool,
}

impl Gate {
    pub fn new(source: Address, target: Option<Address>, reporter: Arc<Reporter>) -> Self {
        let (receivers, reservations) = Default::default();
        Self {
            source,
            target,
            reporter,
            receivers,
            surveyed: None,
            cells_until_survey: 0,
            reservations,
            in_sysex: false,
            left_someone_out: false,
        }
    }

    pub fn reaches_hardware(&mut self, fd: BorrowedFd, now: Instant) -> bool {
        self.survey_if_due(fd, 1, now);
        self.reached_hardware()
    }

    pub fn reached_hardware(&self) -> bool {
        self.receivers.iter().any(|receiver| receiver.hardware)
    }

    /// Returns how many cells may be written, from `least` to `most`. Call `close` after the write.
    pub fn open(
        &mut self,
        fd: BorrowedFd,
        least: usize,
        most: usize,
        now: Instant,
    ) -> Result<usize, Stop> {
        self.survey_if_due(fd, least, now);
        let mut cells = most.min(self.cells_until_survey);
        let mut full = false;
        for receiver in self.receivers.iter_mut().filter(|receiver| receiver.has_pool) {
            // One that has missed a part of this SysEx must miss the rest.
            if receiver.stalled && self.in_sysex {
                continue;
            }
            let copies = receiver.ports.len();
            if let Some(reservation) =
                credit::reserve(fd, receiver.client, least * copies, cells * copies, now)
            {
                cells = reservation.cells / copies;
                self.reservations.push(reservation);
                (receiver.full_since, receiver.stalled) = (None, false);
            } else {
                // One that takes other ports' events is busy, not hung.
                let since = *receiver.full_since.get_or_insert(now);
                receiver.stalled = now
                    >= credit::last_grant(receiver.client).map_or(since, |last| last.max(since))
                        + STALL;
                full |= !receiver.stalled;
            }
        }
        if full || self.is_skipping() {
            // Receivers that are addressed one by one, or waited for, must still be subscribed.
            self.surveyed = None;
        }
        if full {
            self.reservations.clear();
            return Err(Stop::Full);
        }
        Ok(cells)
    }

    /// The client of the one program that this port is connected to, if all is well with it.
    #[inline]
    pub fn sole_program(&self) -> Option<u8> {
        match (self.receivers.as_slice(), self.target) {
            (
                [Receiver { client, has_pool: true, hardware: false, full_since: None, .. }],
                Some(target),
            ) if target.client == *client && !self.in_sysex => Some(*client),
            _ => None,
        }
    }

    /// Whether some receiver is left out, so that the others must be addressed one by one.
    pub fn is_skipping(&self) -> bool {
        self.receivers.iter().any(|receiver| receiver.stalled)
    }

    pub fn listening(&self) -> impl Iterator<Item = Address> {
        let listening = self.receivers.iter().filter(|receiver| !receiver.stalled);
        listening.flat_map(|receiver| {
            receiver.ports.iter().map(|&port| Address { client: receiver.client, port })
        })
    }

    /// Notes a piece that has passed.
    pub fn passed(&mut self, piece: &[u8], cells: usize) {
        self.cells_until_survey = self.cells_until_survey.saturating_sub(cells);
        let (Some(&first), Some(&last)) = (piece.first(), piece.last()) else { return };
        let unfinished = last != SYSEX_END && (first == SYSEX_START || !status::is_status(first));
        if !status::is_real_time(first) {
            self.in_sysex = unfinished;
        }
        self.left_someone_out |= self.is_skipping();
        if !unfinished && self.is_skipping() {
            self.reporter.lost(Loss::ReceiverStalled, 1);
        }
    }

    pub fn close(&mut self) {
        self.reservations.clear();
    }

    /// After a piece failed. `Ok` if the stream goes on, since the kernel still gave the piece to
    /// the other subscribers.
    pub fn refused(&mut self, fd: BorrowedFd) -> Result<(), Stop> {
        self.surveyed = None;
        if !self.is_connected(fd) {
            return Err(Stop::Gone);
        }
        if self.is_skipping() || self.listening().nth(1).is_none() {
            return Err(Stop::Failed);
        }
        self.left_someone_out = true;
        self.reporter.lost(Loss::SendFailed, 1);
        Ok(())
    }

    pub fn is_connected(&self, fd: BorrowedFd) -> bool {
        self.target
            .is_none_or(|target| super::is_connected(fd, self.source, Direction::Output, target))
    }

    fn survey_if_due(&mut self, fd: BorrowedFd, least: usize, now: Instant) {
        let fixed = self.target.filter(|target| target.client != THROUGH);
        let fresh = |at| fixed.is_some() || now < at + SURVEY_LIFE;
        if self.cells_until_survey >= least && self.surveyed.is_some_and(fresh) {
            return;
        }
        self.surveyed = Some(now);
        self.cells_until_survey =
            if fixed.is_some() { usize::MAX } else { SURVEY_CELLS.max(least) };
        let mut ports = fixed.map_or_else(|| final_readers(fd, self.source), |target| vec![target]);
        ports.sort_unstable();
        let mut known = std::mem::take(&mut self.receivers);
        for group in ports.chunk_by(|a, b| a.client == b.client) {
            let Some(&first) = group.first() else { continue };
            let ports = group.iter().map(|address| address.port).collect();
            let old = known.iter().position(|old| old.client == first.client && old.ports == ports);
            self.receivers.push(
                old.map_or_else(|| Receiver::new(fd, first, ports), |at| known.swap_remove(at)),
            );
        }
    }
}

impl Receiver {
    fn new(fd: BorrowedFd, first: Address, ports: Vec<u8>) -> Self {
        let has_pool = kernel::input_pool(fd, first.client).is_some();
        let hardware = listing::describe(fd, first, Direction::Output)
            .is_some_and(|info| info.hardware == Some(true));
        Self { client: first.client, ports, has_pool, hardware, full_since: None, stalled: false }
    }
}

fn final_readers(fd: BorrowedFd, source: Address) -> Vec<Address> {
    let (mut sources, mut readers) = (vec![source], Vec::new());
    let mut next = 0;
    while let Some(&source) = sources.get(next) {
        for reader in kernel::readers(fd, source) {
            if reader.client != THROUGH {
                readers.push(reader);
            } else if !sources.contains(&reader) {
                sources.push(reader);
            }
        }
        next += 1;
    }
    readers
}
