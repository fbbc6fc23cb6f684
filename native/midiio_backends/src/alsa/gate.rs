//! Flow control for one sending port: who receives, who has room, and who has hung.

use std::io;
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use midiio_core::loss::Loss;
use midiio_core::wire::Short;

use super::credit::{self, Reservation};
use super::device::Sender;
use super::event;
use super::kernel::{self, Address, Client};
use super::receiver::Receiver;
use crate::part::Part;
use crate::port_info::Direction;
use crate::{Cargo, Piece, Report, Stop};

/// "Midi Through" passes each event on at once, so its readers are ours.
const THROUGH: u8 = 14;
/// The numbers below this are the kernel's, which have no pool.
pub const FIRST_PROGRAM: u8 = 128;
/// A new subscriber gets events before we know of it: at most for this long, and this many cells.
const SURVEY_LIFE: Duration = Duration::from_millis(20);
const SURVEY_CELLS: usize = 100;

pub struct Gate {
    sender: Sender,
    /// The one port that this one is connected to, unless it is virtual.
    target: Option<Address>,
    pub cargo: Cargo,
    receivers: Vec<Receiver>,
    /// `None` when a survey is due at once.
    survey_holds_until: Option<Instant>,
    cells_until_survey: usize,
    in_sysex: bool,
    /// A SysEx counts as lost with the first piece that someone misses, since its end may never come.
    sysex_reported: bool,
    /// Since the write began.
    pub left_someone_out: bool,
}

impl Gate {
    pub fn new(
        source: Address,
        target: Option<Address>,
        cargo: Cargo,
        reporter: Arc<dyn Report>,
    ) -> Self {
        Self {
            sender: Sender { address: source, output: reporter },
            target,
            cargo,
            receivers: Vec::new(),
            survey_holds_until: None,
            cells_until_survey: 0,
            in_sysex: false,
            sysex_reported: false,
            left_someone_out: false,
        }
    }

    pub fn reaches_hardware(&mut self, fd: BorrowedFd, now: Instant) -> bool {
        self.survey_if_due(fd, 1, now);
        self.reached_hardware()
    }

    pub fn reached_hardware(&self) -> bool {
        self.receivers.iter().any(Receiver::is_hardware)
    }

    /// Returns how many of the pieces may be written, at least one. Call `close` after the write.
    pub fn open(&mut self, fd: BorrowedFd, pieces: &[Piece], now: Instant) -> Result<usize, Stop> {
        let cargo = self.cargo;
        let cells = |piece: &Piece| event::cells(cargo, piece.bytes);
        self.survey_if_due(fd, pieces.first().map_or(1, cells), now);
        let mut left = self.cells_until_survey;
        let unsurveyed =
            pieces.iter().map_while(|piece| left.checked_sub(cells(piece)).map(|rest| left = rest));
        let mut count = unsurveyed.count();
        let mut full = false;
        // One that has missed a part of this SysEx must miss the rest. A device sees to that itself
        // for one that was cut off.
        let misses_rest = |it: &Receiver| it.stalled && !it.cut_off && self.in_sysex;
        for receiver in self.receivers.iter_mut().filter(|receiver| !misses_rest(receiver)) {
            match receiver.reserve(fd, pieces.get(..count).unwrap_or(pieces), now) {
                0 => full |= !receiver.stalled,
                fitting => count = fitting,
            }
        }
        if full || self.is_skipping() {
            // Receivers that are addressed one by one, or waited for, must still be subscribed.
            self.survey_holds_until = None;
        }
        if full {
            self.close(now);
            return Err(Stop::Full);
        }
        Ok(count)
    }

    /// Writes one cell the quick way, if this port has one receiver or none, and all is well.
    #[inline]
    pub fn pass_quickly(
        &mut self,
        fd: BorrowedFd,
        short: &Short,
        now: Instant,
        write: impl FnOnce() -> bool,
    ) -> bool {
        if self.in_sysex {
            return false;
        }
        self.survey_if_due(fd, 1, now);
        self.cells_until_survey -= 1;
        let fixed = self.fixed_target().is_some();
        match self.receivers.as_mut_slice() {
            [] => write(),
            [only] if only.is_program_with_room() && only.ports.len() == 1 => {
                credit::spend_one(fd, only.client, now, write)
            }
            [only] if fixed && !only.stalled => only.pass_to_device(short, now, write),
            _ => false,
        }
    }

    /// Whether this port is connected straight to a cable that takes what it is given.
    pub fn feeds_cable(&self) -> bool {
        self.cargo == Cargo::Bytes
            && self.straight_receiver().is_some_and(|only| only.is_cable && !only.stalled)
    }

    /// The one that this port is connected to, with no Midi Through between.
    fn straight_receiver(&self) -> Option<&Receiver> {
        let [only] = self.receivers.as_slice() else { return None };
        (self.target?.client == only.client).then_some(only)
    }

    /// Room for up to `cells` in the one program that this port is connected to, if all is well.
    pub fn reserve_quickly(
        &self,
        fd: BorrowedFd,
        cells: usize,
        now: Instant,
    ) -> Option<Reservation> {
        let only = self.straight_receiver()?;
        let is_plain = only.is_program_with_room() && !self.in_sysex;
        is_plain.then(|| credit::reserve(fd, only.client, 1, cells, now)).flatten()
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
    pub fn passed(&mut self, piece: &[u8]) {
        self.cells_until_survey =
            self.cells_until_survey.saturating_sub(event::cells(self.cargo, piece));
        self.receivers.iter_mut().for_each(|receiver| receiver.passed(piece));
        let part = Part::carried_as(self.cargo, piece);
        let is_reported = self.sysex_reported && Part::is_sequel(self.cargo, piece);
        if part != Part::RealTime {
            self.in_sysex = part == Part::SysEx;
            self.sysex_reported = self.in_sysex && (is_reported || self.is_skipping());
        }
        self.left_someone_out |= self.is_skipping();
        if self.is_skipping() && !is_reported {
            let cut_off = self.receivers.iter().any(|receiver| receiver.cut_off);
            self.sender
                .output
                .lost(if cut_off { Loss::SendFailed } else { Loss::ReceiverStalled }, 1);
        }
    }

    pub fn close(&mut self, now: Instant) {
        self.receivers.iter_mut().for_each(|receiver| receiver.release(self.in_sysex, now));
    }

    /// Whether no device's buffer holds anything of ours. What is stuck in one is reported.
    pub fn is_flushed(&mut self, now: Instant) -> bool {
        self.receivers.iter_mut().fold(true, |flushed, receiver| {
            let taken = receiver.has_taken_all(now);
            self.sender.output.lost(Loss::ReceiverStalled, taken.is_none().into());
            flushed && taken != Some(false)
        })
    }

    /// After a piece failed. `Ok` if the stream goes on, since the kernel still gave the piece to
    /// the other subscribers.
    pub fn refused(&mut self, fd: BorrowedFd) -> Result<(), Stop> {
        self.survey_holds_until = None;
        if !self.is_connected(fd) {
            return Err(Stop::Gone);
        }
        if self.is_skipping() || self.listening().nth(1).is_none() {
            return Err(Stop::Failed);
        }
        self.left_someone_out = true;
        self.sender.output.lost(Loss::SendFailed, 1);
        Ok(())
    }

    pub fn is_connected(&self, fd: BorrowedFd) -> bool {
        self.target.is_none_or(|target| {
            super::is_connected(fd, self.sender.address, Direction::Output, target)
        })
    }

    /// A target whose place no other receiver can take.
    pub fn fixed_target(&self) -> Option<Address> {
        self.target.filter(|target| target.client != THROUGH)
    }

    #[inline]
    fn survey_if_due(&mut self, fd: BorrowedFd, least: usize, now: Instant) {
        let fresh = |until| self.fixed_target().is_some() || now < until;
        if self.cells_until_survey < least || !self.survey_holds_until.is_some_and(fresh) {
            self.survey(fd, least, now);
        }
    }

    #[inline(never)]
    fn survey(&mut self, fd: BorrowedFd, least: usize, now: Instant) {
        let fixed = self.fixed_target();
        self.survey_holds_until = Some(now + SURVEY_LIFE);
        self.cells_until_survey =
            if fixed.is_some() { usize::MAX } else { SURVEY_CELLS.max(least) };
        let mut ports = match fixed {
            Some(target) => vec![target],
            None => match final_readers(fd, self.sender.address) {
                Ok(readers) => readers,
                // The known receivers are a better guess than none, and the next write asks again.
                Err(_) => {
                    self.survey_holds_until = None;
                    return;
                }
            },
        };
        ports.sort_unstable();
        let mut known = std::mem::take(&mut self.receivers);
        // A program has one pool, and a MIDI 2.0 device one buffer for all its groups.
        let has_one_room = |client| {
            client >= FIRST_PROGRAM || Client::get(fd, client).is_ok_and(|it| it.takes_packets())
        };
        for group in ports.chunk_by(|a, b| a.client == b.client && has_one_room(a.client)) {
            let Some(&first) = group.first() else { continue };
            let ports = group.iter().map(|address| address.port).collect();
            let old = known.iter().position(|old| old.client == first.client && old.ports == ports);
            self.receivers.push(old.map_or_else(
                || Receiver::new(fd, self.sender.clone(), self.cargo, first, ports),
                |at| known.swap_remove(at),
            ));
        }
    }
}

fn final_readers(fd: BorrowedFd, source: Address) -> io::Result<Vec<Address>> {
    let (mut sources, mut readers) = (vec![source], Vec::new());
    let mut next = 0;
    while let Some(&source) = sources.get(next) {
        for reader in kernel::readers(fd, source)? {
            if reader.client != THROUGH {
                readers.push(reader);
            } else if !sources.contains(&reader) {
                sources.push(reader);
            }
        }
        next += 1;
    }
    Ok(readers)
}
