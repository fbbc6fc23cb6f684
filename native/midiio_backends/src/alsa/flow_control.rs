//! Flow control for one sending port.
//!
//! It tracks who receives the port's events, limits each write to what all of them have space for,
//! and excludes those that have stalled. It writes nothing itself, so both this backend's writer
//! and the `midir` backend's can use it.

use std::io;
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use midiio_core::loss::Loss;

use super::credit::{self, PoolReservation};
use super::device::SendingPort;
use super::event;
use super::kernel::{self, FIRST_USER_CLIENT, SeqAddress, SeqClientInfo};
use super::receiver::{AlsaReceiver, ReceiverFlushStatus};
use crate::piece_kind::PieceKind;
use crate::port_info::Direction;
use crate::{OutputEvents, Piece, StopReason, WireFormat};

/// The client "Midi Through" forwards each event at once, so its subscribers count as ours.
const MIDI_THROUGH_CLIENT: u8 = 14;
/// A new subscriber gets events with no flow control until the list of subscribers is refreshed.
/// So the list is refreshed after this time, or after [`REFRESH_AFTER_CELLS`] if that is sooner.
const REFRESH_INTERVAL: Duration = Duration::from_millis(20);
/// A cell is the kernel's unit of buffer space, and holds one short event.
const REFRESH_AFTER_CELLS: usize = 100;

/// Decides how much one sending port may write, and accounts for what it wrote.
///
/// A write has these steps:
///
/// 1. [`begin_write`](Self::begin_write) reserves space, and says how many pieces may be written.
/// 2. The caller writes them. If [`has_excluded_receiver`](Self::has_excluded_receiver) is true, it
///    should address a copy to each of the [`included_ports`](Self::included_ports).
/// 3. The caller calls [`record_written`](Self::record_written) for each piece that was taken. For
///    one that the kernel refused, it first calls
///    [`handle_write_failure`](Self::handle_write_failure), which says whether it counts as taken.
/// 4. [`end_write`](Self::end_write) releases the reservations. It must follow every successful
///    `begin_write`, because a reservation can keep other outputs from a device.
///
/// [`try_write_short`](Self::try_write_short) and
/// [`reserve_in_program`](Self::reserve_in_program) are fast paths that replace all four steps.
pub struct AlsaFlowControl {
    sender: SendingPort,
    /// The port that this one was opened to, or `None` if this one is virtual.
    target: Option<SeqAddress>,
    pub wire_format: WireFormat,
    receivers: Vec<AlsaReceiver>,
    /// When `receivers` must next be refreshed. `None` means before the next write.
    refresh_at: Option<Instant>,
    cells_until_refresh: usize,
    /// Whether the port is between two pieces of a SysEx.
    in_sysex: bool,
    /// Whether the current SysEx has been reported as lost. That is done at the first piece that a
    /// receiver misses, because the last piece may never come.
    sysex_loss_reported: bool,
    /// Whether a receiver has missed a piece. The caller clears this before each batch.
    pub missed_by_some: bool,
}

impl AlsaFlowControl {
    pub fn new(
        source: SeqAddress,
        target: Option<SeqAddress>,
        wire_format: WireFormat,
        output: Arc<dyn OutputEvents>,
    ) -> Self {
        Self {
            sender: SendingPort { address: source, output },
            target,
            wire_format,
            receivers: Vec::new(),
            refresh_at: None,
            cells_until_refresh: 0,
            in_sysex: false,
            sysex_loss_reported: false,
            missed_by_some: false,
        }
    }

    /// Whether any receiver is a device. This refreshes the subscribers if that is due.
    pub fn reaches_hardware(&mut self, fd: BorrowedFd, now: Instant) -> bool {
        self.refresh_subscribers_if_due(fd, 1, now);
        self.has_known_hardware_receiver()
    }

    /// Like [`Self::reaches_hardware`], but it makes no system call.
    pub fn has_known_hardware_receiver(&self) -> bool {
        self.receivers.iter().any(AlsaReceiver::is_hardware)
    }

    /// Reserves space in every receiver that is not excluded. Returns how many of the pieces may be
    /// written, which is at least one.
    pub fn begin_write(
        &mut self,
        fd: BorrowedFd,
        pieces: &[Piece],
        now: Instant,
    ) -> Result<usize, StopReason> {
        let first_cells = pieces.first().map_or(1, |it| event::cells(self.wire_format, it.bytes));
        self.refresh_subscribers_if_due(fd, first_cells, now);
        let mut count = self.pieces_until_refresh(pieces);
        let mut must_wait = false;
        for receiver in &mut self.receivers {
            // A receiver that has missed part of this SysEx must miss the rest. If another output
            // cut into it, our record of the device refuses the rest when it is asked for space.
            if receiver.excluded && !receiver.sysex_interrupted && self.in_sysex {
                continue;
            }
            match receiver.reserve(fd, pieces.get(..count).unwrap_or(pieces), now) {
                0 => must_wait |= !receiver.excluded,
                fitting => count = fitting,
            }
        }
        if must_wait || self.has_excluded_receiver() {
            // We must not keep waiting for a port that has unsubscribed, or keep addressing one.
            self.refresh_at = None;
        }
        if must_wait {
            self.end_write(now);
            return Err(StopReason::Full);
        }
        Ok(count)
    }

    /// Returns how many of the pieces may be written before the subscribers must be refreshed.
    #[inline]
    fn pieces_until_refresh(&self, pieces: &[Piece]) -> usize {
        let mut cells_left = self.cells_until_refresh;
        for (index, piece) in pieces.iter().enumerate() {
            match cells_left.checked_sub(event::cells(self.wire_format, piece.bytes)) {
                Some(rest) => cells_left = rest,
                None => return index,
            }
        }
        pieces.len()
    }

    /// Whether some receiver is excluded, so that the others must be addressed individually.
    pub fn has_excluded_receiver(&self) -> bool {
        self.receivers.iter().any(|receiver| receiver.excluded)
    }

    /// Returns the ports of all the receivers that are not excluded.
    pub fn included_ports(&self) -> impl Iterator<Item = SeqAddress> {
        let included = self.receivers.iter().filter(|receiver| !receiver.excluded);
        included.flat_map(|receiver| {
            receiver.ports.iter().map(|&port| SeqAddress { client: receiver.client, port })
        })
    }

    /// Accounts for a piece that was taken, and reports a loss if an excluded receiver missed it.
    pub fn record_written(&mut self, piece: &[u8]) {
        self.cells_until_refresh =
            self.cells_until_refresh.saturating_sub(event::cells(self.wire_format, piece));
        for receiver in &mut self.receivers {
            receiver.record_written(piece);
        }
        let kind = PieceKind::in_format(self.wire_format, piece);
        let was_missed = self.has_excluded_receiver();
        let is_reported =
            self.sysex_loss_reported && PieceKind::is_continuation(self.wire_format, piece);
        if kind != PieceKind::RealTime {
            self.in_sysex = kind == PieceKind::SysEx;
            self.sysex_loss_reported = self.in_sysex && (is_reported || was_missed);
        }
        self.missed_by_some |= was_missed;
        if was_missed && !is_reported {
            let interrupted = self.receivers.iter().any(|receiver| receiver.sysex_interrupted);
            let loss = if interrupted { Loss::SendFailed } else { Loss::ReceiverStalled };
            self.sender.output.lost(loss, 1);
        }
    }

    /// Decides what it means that the kernel refused a piece. Returns `Ok` if the piece counts as
    /// taken, because the kernel still delivered it to the other subscribers.
    pub fn handle_write_failure(&mut self, fd: BorrowedFd) -> Result<(), StopReason> {
        self.refresh_at = None;
        if !self.is_connected(fd) {
            return Err(StopReason::Gone);
        }
        let went_to_several =
            !self.has_excluded_receiver() && self.included_ports().nth(1).is_some();
        if !went_to_several {
            return Err(StopReason::Failed);
        }
        self.missed_by_some = true;
        self.sender.output.lost(Loss::SendFailed, 1);
        Ok(())
    }

    /// Releases what [`Self::begin_write`] reserved.
    pub fn end_write(&mut self, now: Instant) {
        for receiver in &mut self.receivers {
            receiver.release(self.in_sysex, now);
        }
    }

    /// The fast path for one short message, when the port has at most one receiver.
    ///
    /// If the message can go at once, this calls `write` and returns its result. Otherwise it
    /// returns `false`, and the caller must use [`Self::begin_write`].
    #[inline]
    pub fn try_write_short(
        &mut self,
        fd: BorrowedFd,
        message: &[u8],
        now: Instant,
        write: impl FnOnce() -> bool,
    ) -> bool {
        if self.in_sysex {
            return false;
        }
        self.refresh_subscribers_if_due(fd, 1, now);
        self.cells_until_refresh -= 1;
        let is_direct = self.direct_target().is_some();
        match self.receivers.as_mut_slice() {
            [] => write(),
            [only] if only.is_program_with_space() && only.ports.len() == 1 => {
                credit::try_write_one(fd, only.client, now, write)
            }
            [only] if is_direct && !only.excluded => only.try_write_to_device(message, now, write),
            _ => false,
        }
    }

    /// The fast path for a batch of short messages. It reserves up to `cells` cells, if this port
    /// is connected directly to a program that has space, and is not inside a SysEx.
    pub fn reserve_in_program(
        &self,
        fd: BorrowedFd,
        cells: usize,
        now: Instant,
    ) -> Option<PoolReservation> {
        let receiver = self.direct_receiver()?;
        if !receiver.is_program_with_space() || self.in_sysex {
            return None;
        }
        credit::reserve(fd, receiver.client, 1, cells, now)
    }

    /// Whether this port writes bytes directly to a port of a MIDI 1.0 device that is not excluded.
    pub fn writes_to_cable(&self) -> bool {
        self.wire_format == WireFormat::Bytes
            && self.direct_receiver().is_some_and(|only| only.is_cable && !only.excluded)
    }

    /// Whether no device is still transmitting our bytes. Bytes that are stuck in the buffer of a
    /// stalled device are reported as lost, and are not waited for.
    pub fn is_flushed(&mut self, now: Instant) -> bool {
        let mut flushed = true;
        for receiver in &mut self.receivers {
            match receiver.poll_flush(now) {
                ReceiverFlushStatus::Flushed => {}
                ReceiverFlushStatus::Pending => flushed = false,
                ReceiverFlushStatus::Stalled => self.sender.output.lost(Loss::ReceiverStalled, 1),
            }
        }
        flushed
    }

    /// Whether the subscription to the target still exists. It is always true for a virtual port.
    pub fn is_connected(&self, fd: BorrowedFd) -> bool {
        self.target.is_none_or(|target| {
            super::is_connected(fd, self.sender.address, Direction::Output, target)
        })
    }

    /// Returns the target unless it is Midi Through. Any other target is the only receiver.
    pub fn direct_target(&self) -> Option<SeqAddress> {
        self.target.filter(|target| target.client != MIDI_THROUGH_CLIENT)
    }

    /// Returns the receiver that is the target itself, with no Midi Through in between.
    fn direct_receiver(&self) -> Option<&AlsaReceiver> {
        let [only] = self.receivers.as_slice() else { return None };
        (self.target?.client == only.client).then_some(only)
    }

    /// Afterwards, at least `min_cells` may be written before the next refresh.
    #[inline]
    fn refresh_subscribers_if_due(&mut self, fd: BorrowedFd, min_cells: usize, now: Instant) {
        let is_fresh = |refresh_at| self.direct_target().is_some() || now < refresh_at;
        if self.cells_until_refresh < min_cells || !self.refresh_at.is_some_and(is_fresh) {
            self.refresh_subscribers(fd, min_cells, now);
        }
    }

    #[inline(never)]
    fn refresh_subscribers(&mut self, fd: BorrowedFd, min_cells: usize, now: Instant) {
        self.refresh_at = Some(now + REFRESH_INTERVAL);
        if let Some(target) = self.direct_target() {
            self.cells_until_refresh = usize::MAX;
            self.update_receivers(fd, vec![target]);
            return;
        }
        self.cells_until_refresh = REFRESH_AFTER_CELLS.max(min_cells);
        match final_subscribers(fd, self.sender.address) {
            Ok(subscribers) => self.update_receivers(fd, subscribers),
            // The known receivers are a better guess than none, and the next write asks again.
            Err(_) => self.refresh_at = None,
        }
    }

    /// Groups the subscribers into receivers. A receiver that has not changed keeps its state.
    fn update_receivers(&mut self, fd: BorrowedFd, mut subscribers: Vec<SeqAddress>) {
        subscribers.sort_unstable();
        let mut previous = std::mem::take(&mut self.receivers);
        let groups =
            subscribers.chunk_by(|a, b| a.client == b.client && ports_share_space(fd, a.client));
        for group in groups {
            let Some(&first) = group.first() else { continue };
            let ports = group.iter().map(|address| address.port).collect();
            let unchanged =
                previous.iter().position(|old| old.client == first.client && old.ports == ports);
            self.receivers.push(match unchanged {
                Some(index) => previous.swap_remove(index),
                None => AlsaReceiver::new(fd, self.sender.clone(), self.wire_format, first, ports),
            });
        }
    }
}

/// A program (a user-space ALSA client) has one input buffer for all its ports, and a MIDI 2.0
/// device has one for all its groups. Each cable of a MIDI 1.0 device has its own buffer.
fn ports_share_space(fd: BorrowedFd, client: u8) -> bool {
    client >= FIRST_USER_CLIENT
        || SeqClientInfo::get(fd, client).is_ok_and(|client| client.takes_packets())
}

/// Returns the subscribers of `source`, with each Midi Through port replaced by its subscribers.
fn final_subscribers(fd: BorrowedFd, source: SeqAddress) -> io::Result<Vec<SeqAddress>> {
    let mut sources = vec![source];
    let mut subscribers = Vec::new();
    let mut next = 0;
    while let Some(&source) = sources.get(next) {
        for subscriber in kernel::readers(fd, source)? {
            if subscriber.client != MIDI_THROUGH_CLIENT {
                subscribers.push(subscriber);
            } else if !sources.contains(&subscriber) {
                sources.push(subscriber);
            }
        }
        next += 1;
    }
    Ok(subscribers)
}
