//! One receiver of a sending port, as that port's flow control sees it.
//!
//! A receiver is a program with a pool, a device with a buffer, or a driver with no limit. This
//! module hides the differences: what a piece costs, how space is reserved, and what a stall is.
//!
//! A [`Piece`] is one short message, one packet, or a part of a SysEx. A *pool* is the kernel's
//! queue of events for a program, and is made of *cells* of a fixed size.

use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::credit::{self, PoolReservation};
use super::device::{AlsaDevice, DeviceRefusal, SendingPort, WriteMarker};
use super::event;
use super::kernel::{self, SeqAddress, SeqClientInfo, SeqPortInfo};
use super::raw_midi::RawMidiBuffer;
use crate::piece_kind::PieceKind;
use crate::{Piece, WireFormat};

/// A receiver that accepts nothing for this long has stalled.
const STALL_TIMEOUT: Duration = Duration::from_secs(1);
/// A Universal MIDI Packet holds this many bytes of a SysEx.
const SYSEX_BYTES_PER_PACKET: usize = 6;
/// The size of the largest packet that a MIDI 1.0 message is converted to.
const CONVERTED_PACKET_BYTES: usize = 8;
/// When the kernel converts a packet for a device, each cell that [`event::cells`] counts for the
/// packet becomes at most this many bytes in the device's buffer.
const BYTES_PER_CONVERTED_CELL: usize = 4;

/// What limits a receiver, and what is reserved in it for the current write.
enum ReceiverCapacity {
    /// A driver that handles each event as it arrives.
    Unlimited,
    /// A program, whose space is counted in cells.
    Pool { reservation: Option<PoolReservation>, full_since: Option<Instant> },
    /// Hardware, whose space is counted in bytes.
    Device {
        device: Arc<AlsaDevice>,
        reserved: usize,
        used: usize,
        /// The end of our last write, until the device is known to have transmitted it.
        last_write: Option<WriteMarker>,
    },
}

/// Whether a receiver has passed on everything that we wrote to it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ReceiverFlushStatus {
    Flushed,
    Pending,
    /// The device has stalled, so the bytes are given up. This is returned once for those bytes.
    Stalled,
}

/// The ports of one client that receive from a sending port, and that share one pool or buffer.
///
/// For each write, the flow control calls [`reserve`](Self::reserve), then
/// [`record_written`](Self::record_written) for each piece, and then [`release`](Self::release).
pub struct AlsaReceiver {
    pub client: u8,
    pub ports: Vec<u8>,
    /// Whether writes skip this receiver, because it has stalled or because of `sysex_interrupted`.
    pub excluded: bool,
    /// Whether the device refused the current piece with [`DeviceRefusal::SysexInterrupted`].
    pub sysex_interrupted: bool,
    /// Whether this is a port of a MIDI 1.0 device. The kernel passes bytes to it uninterpreted, so
    /// [`super::coalesce`] may join several messages into one event.
    pub is_cable: bool,
    sender: SendingPort,
    /// The format that the sender writes.
    wire_format: WireFormat,
    /// Whether the receiver is a MIDI 2.0 client.
    takes_packets: bool,
    capacity: ReceiverCapacity,
}

impl AlsaReceiver {
    /// Asks the kernel what kind of receiver this is. `first_port` stands for all of `ports`.
    pub fn new(
        fd: BorrowedFd,
        sender: SendingPort,
        wire_format: WireFormat,
        first_port: SeqAddress,
        ports: Vec<u8>,
    ) -> Self {
        let info = SeqClientInfo::get(fd, first_port.client)
            .ok()
            .zip(SeqPortInfo::get(fd, first_port).ok());
        let takes_packets = info.as_ref().is_some_and(|(client, _)| client.takes_packets());
        let buffer = info.as_ref().and_then(|(client, port)| RawMidiBuffer::of(client, port));
        let is_cable = matches!(buffer, Some(RawMidiBuffer::Bytes { .. }));
        // If the query fails, a pool is the safe guess, since writes then wait for free space.
        let may_have_pool = !matches!(kernel::input_pool(fd, first_port.client), Ok(None));
        let capacity = if may_have_pool {
            ReceiverCapacity::Pool { reservation: None, full_since: None }
        } else if info.is_some_and(|(client, port)| port.is_hardware(&client)) {
            let device = AlsaDevice::get_or_create(first_port, buffer);
            ReceiverCapacity::Device { device, reserved: 0, used: 0, last_write: None }
        } else {
            ReceiverCapacity::Unlimited
        };
        Self {
            client: first_port.client,
            ports,
            excluded: false,
            sysex_interrupted: false,
            is_cable,
            sender,
            wire_format,
            takes_packets,
            capacity,
        }
    }

    pub const fn is_hardware(&self) -> bool {
        matches!(self.capacity, ReceiverCapacity::Device { .. })
    }

    /// Whether this is a program whose pool had space at the last reservation. Only then
    /// may a fast path bypass [`Self::reserve`], which is what detects a stall and a recovery.
    pub const fn is_program_with_space(&self) -> bool {
        matches!(self.capacity, ReceiverCapacity::Pool { full_since: None, .. })
    }

    /// Returns the most space that a piece can take, in cells of a pool or in bytes of a buffer.
    /// The kernel converts between bytes and packets, so the cost depends on both ends' formats.
    #[inline(always)]
    fn cost(&self, piece: &[u8]) -> usize {
        let packets = || piece.len().div_ceil(SYSEX_BYTES_PER_PACKET);
        let cells = event::cells(self.wire_format, piece);
        let per_port = if self.is_hardware() {
            match self.wire_format {
                WireFormat::Bytes if self.takes_packets => packets() * CONVERTED_PACKET_BYTES,
                WireFormat::Bytes => piece.len(),
                // The kernel may widen a packet to MIDI 2.0, or turn it into several messages.
                WireFormat::Packets if self.takes_packets => {
                    piece.len().max(CONVERTED_PACKET_BYTES).max(BYTES_PER_CONVERTED_CELL * cells)
                }
                WireFormat::Packets => BYTES_PER_CONVERTED_CELL * cells,
            }
        } else {
            match self.wire_format {
                WireFormat::Bytes if self.takes_packets => packets().max(cells),
                _ => cells,
            }
        };
        per_port * self.ports.len()
    }

    /// Reserves space for as many of the pieces as fit, and returns how many. If that is 0,
    /// `excluded` says whether the sender should skip this receiver or wait for it.
    pub fn reserve(&mut self, fd: BorrowedFd, mut pieces: &[Piece], now: Instant) -> usize {
        let Some(first) = pieces.first() else { return 0 };
        let kind = |piece: &Piece| PieceKind::in_format(self.wire_format, piece.bytes);
        if self.is_hardware() && kind(first) == PieceKind::RealTime {
            // This write may land inside another sender's SysEx, so it is cut before the first
            // piece that is not real-time.
            let end = pieces.iter().position(|piece| kind(piece) != PieceKind::RealTime);
            pieces = end.and_then(|end| pieces.get(..end)).unwrap_or(pieces);
        }
        let first_cost = self.cost(first.bytes);
        let total_cost = pieces.iter().map(|piece| self.cost(piece.bytes)).sum();
        let mut space = self.reserve_space(fd, first.bytes, first_cost, total_cost, now);
        if space == total_cost {
            return pieces.len();
        }
        let mut count = 0;
        for piece in pieces {
            let Some(rest) = space.checked_sub(self.cost(piece.bytes)) else { break };
            space = rest;
            count += 1;
        }
        count
    }

    /// Returns the space that was reserved, which is 0 or between `min` and `max`. It also updates
    /// `excluded`.
    #[inline(always)]
    fn reserve_space(
        &mut self,
        fd: BorrowedFd,
        first_piece: &[u8],
        min: usize,
        max: usize,
        now: Instant,
    ) -> usize {
        match &mut self.capacity {
            ReceiverCapacity::Unlimited => {
                self.excluded = false;
                max
            }
            ReceiverCapacity::Pool { reservation, full_since } => {
                *reservation = credit::reserve(fd, self.client, min, max, now);
                if let Some(reservation) = reservation {
                    *full_since = None;
                    self.excluded = false;
                    return reservation.cells;
                }
                let since = *full_since.get_or_insert(now);
                // A client that is accepting events from our other ports is busy, not stalled.
                let idle_since = credit::last_progress(self.client).unwrap_or(since).max(since);
                self.excluded = now >= idle_since + STALL_TIMEOUT;
                0
            }
            ReceiverCapacity::Device { device, reserved, .. } => {
                let kind = PieceKind::in_format(self.wire_format, first_piece);
                let is_continuation = PieceKind::is_continuation(self.wire_format, first_piece);
                let result = device.reserve(&self.sender, kind, is_continuation, min, max, now);
                self.sysex_interrupted = matches!(result, Err(DeviceRefusal::SysexInterrupted));
                self.excluded = match result {
                    Ok(_) | Err(DeviceRefusal::Busy) => false,
                    Err(DeviceRefusal::Full) => device.stalled_for(now) >= STALL_TIMEOUT,
                    Err(DeviceRefusal::SysexInterrupted) => true,
                };
                *reserved = result.unwrap_or(0);
                *reserved
            }
        }
    }

    /// The fast path for one short message. If this is a device that can take the message at once,
    /// it calls `write` and returns its result. Otherwise it returns `false`.
    pub fn try_write_to_device(
        &mut self,
        message: &[u8],
        now: Instant,
        write: impl FnOnce() -> bool,
    ) -> bool {
        let cost = self.cost(message);
        let ReceiverCapacity::Device { device, last_write, .. } = &mut self.capacity else {
            return false;
        };
        if device.reserve(&self.sender, PieceKind::of(message), false, cost, cost, now).is_err() {
            return false;
        }
        let written = write();
        let used = if written { cost } else { 0 };
        *last_write = Some(device.commit(self.sender.address, cost, used, now));
        written
    }

    /// Counts a written piece against a device's reservation. A pool needs no such count, because
    /// [`credit`] treats every reserved cell as spent until it next asks the kernel.
    pub fn record_written(&mut self, piece: &[u8]) {
        if !self.is_hardware() || self.excluded {
            return;
        }
        let cost = self.cost(piece);
        if let ReceiverCapacity::Device { used, .. } = &mut self.capacity {
            *used += cost;
        }
    }

    /// Ends the reservation, whether or not anything was written. `in_sysex` says whether the
    /// sender is between two pieces of a SysEx.
    pub fn release(&mut self, in_sysex: bool, now: Instant) {
        match &mut self.capacity {
            ReceiverCapacity::Unlimited => {}
            ReceiverCapacity::Pool { reservation, .. } => *reservation = None,
            ReceiverCapacity::Device { device, reserved, used, last_write } => {
                if *reserved > 0 {
                    let marker = device.commit(self.sender.address, *reserved, *used, now);
                    if *used > 0 {
                        *last_write = Some(marker);
                    }
                    (*reserved, *used) = (0, 0);
                }
                // A stalled device gets no more of this SysEx, so others need not wait for its end.
                // After an interruption, `end_sysex` must wait for the SysEx's real end, because it
                // would make the device stop refusing the remaining pieces.
                let is_stalled = self.excluded && !self.sysex_interrupted;
                if !in_sysex || is_stalled {
                    device.end_sysex(self.sender.address, now);
                }
            }
        }
    }

    /// Only a device can be pending, because an event in a program's pool has been delivered.
    pub fn poll_flush(&mut self, now: Instant) -> ReceiverFlushStatus {
        let ReceiverCapacity::Device { device, last_write, .. } = &mut self.capacity else {
            return ReceiverFlushStatus::Flushed;
        };
        let Some(marker) = *last_write else { return ReceiverFlushStatus::Flushed };
        if device.has_transmitted(marker, now) {
            *last_write = None;
            ReceiverFlushStatus::Flushed
        } else if device.stalled_for(now) >= STALL_TIMEOUT {
            *last_write = None;
            ReceiverFlushStatus::Stalled
        } else {
            ReceiverFlushStatus::Pending
        }
    }
}

impl Drop for AlsaReceiver {
    fn drop(&mut self) {
        self.release(false, Instant::now());
    }
}
