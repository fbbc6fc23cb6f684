//! One receiver of a sending port: a program with a pool, or a device with a buffer.

use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::card::Buffer;
use super::credit::{self, Reservation};
use super::device::{Device, Mark, Refusal, Sender};
use super::event;
use super::kernel::{self, Address, Client, Port};
use crate::part::Part;
use crate::{Cargo, Piece};

/// A receiver that takes nothing for this long has hung.
const STALL: Duration = Duration::from_secs(1);
/// In a MIDI 2.0 packet, and of the largest that MIDI 1.0 becomes.
const SYSEX_PER_PACKET: usize = 6;
const PACKET_BYTES: usize = 8;

enum Room {
    /// A driver that takes events as they come.
    Unlimited,
    Pool {
        reserved: Option<Reservation>,
        full_since: Option<Instant>,
    },
    Device {
        device: Arc<Device>,
        reserved: usize,
        used: usize,
        mark: Option<Mark>,
    },
}

pub struct Receiver {
    pub client: u8,
    pub ports: Vec<u8>,
    /// It is left out, since it takes nothing or is `cut_off`.
    pub stalled: bool,
    /// The piece is the rest of a SysEx that has lost its turn on the device.
    pub cut_off: bool,
    /// The kernel hands it bytes without reading them.
    pub is_cable: bool,
    sender: Sender,
    cargo: Cargo,
    takes_packets: bool,
    room: Room,
}

impl Receiver {
    pub fn new(
        fd: BorrowedFd,
        sender: Sender,
        cargo: Cargo,
        first: Address,
        ports: Vec<u8>,
    ) -> Self {
        let described = Client::get(fd, first.client).ok().zip(Port::get(fd, first).ok());
        let takes_packets = described.as_ref().is_some_and(|(client, _)| client.takes_packets());
        let buffer = described.as_ref().and_then(|(client, port)| Buffer::of(client, port));
        let is_cable = matches!(buffer, Some(Buffer::Bytes { .. }));
        let room = match described {
            // If the query fails, a pool is the safe guess: nothing is written until it has room.
            _ if !matches!(kernel::input_pool(fd, first.client), Ok(None)) => {
                Room::Pool { reserved: None, full_since: None }
            }
            Some((client, port)) if port.is_hardware(&client) => {
                let device = Device::get(first, buffer);
                Room::Device { device, reserved: 0, used: 0, mark: None }
            }
            _ => Room::Unlimited,
        };
        Self {
            client: first.client,
            ports,
            stalled: false,
            cut_off: false,
            is_cable,
            sender,
            cargo,
            takes_packets,
            room,
        }
    }

    pub const fn is_hardware(&self) -> bool {
        matches!(self.room, Room::Device { .. })
    }

    pub const fn is_program_with_room(&self) -> bool {
        matches!(self.room, Room::Pool { full_since: None, .. })
    }

    /// In cells of a pool, or bytes of a buffer.
    #[inline(always)]
    fn cost(&self, piece: &[u8]) -> usize {
        let packets = || piece.len().div_ceil(SYSEX_PER_PACKET);
        let cells = event::cells(self.cargo, piece);
        let each = match (self.cargo, self.is_hardware(), self.takes_packets) {
            (Cargo::Bytes, false, true) => packets().max(cells),
            (_, false, _) => cells,
            (Cargo::Bytes, true, false) => piece.len(),
            (Cargo::Bytes, true, true) => packets() * PACKET_BYTES,
            // The kernel may turn it into several messages, or widen it.
            (Cargo::Packets, true, false) => 4 * cells,
            (Cargo::Packets, true, true) => piece.len().max(PACKET_BYTES).max(4 * cells),
        };
        each * self.ports.len()
    }

    /// Reserves room, and returns for how many of the pieces. With 0, `stalled` is up to date.
    pub fn reserve(&mut self, fd: BorrowedFd, mut pieces: &[Piece], now: Instant) -> usize {
        let Some(first) = pieces.first() else { return 0 };
        let part = |piece: &Piece| Part::carried_as(self.cargo, piece.bytes);
        if self.is_hardware() && part(first) == Part::RealTime {
            pieces = pieces.split(|piece| part(piece) != Part::RealTime).next().unwrap_or(pieces);
        }
        let least = self.cost(first.bytes);
        let most = pieces.iter().map(|piece| self.cost(piece.bytes)).sum();
        let (mut room, stalled) = match &mut self.room {
            Room::Unlimited => (most, false),
            Room::Pool { reserved, full_since } => {
                *reserved = credit::reserve(fd, self.client, least, most, now);
                *full_since = reserved.is_none().then(|| full_since.unwrap_or(now));
                // One that takes other ports' events is busy, not hung.
                let since = full_since
                    .map(|since| credit::last_life(self.client).unwrap_or(since).max(since));
                (
                    reserved.as_ref().map_or(0, |reserved| reserved.cells),
                    since.is_some_and(|since| now >= since + STALL),
                )
            }
            Room::Device { device, reserved, .. } => {
                let granted = device.reserve(
                    &self.sender,
                    (
                        Part::carried_as(self.cargo, first.bytes),
                        Part::is_sequel(self.cargo, first.bytes),
                    ),
                    (least, most),
                    now,
                );
                *reserved = *granted.as_ref().unwrap_or(&0);
                self.cut_off = matches!(granted, Err(Refusal::CutOff));
                let is_full = matches!(granted, Err(Refusal::Full));
                (*reserved, self.cut_off || (is_full && device.stuck_for(now) >= STALL))
            }
        };
        self.stalled = stalled;
        if room == most {
            return pieces.len();
        }
        let fits = |piece: &&Piece| {
            room.checked_sub(self.cost(piece.bytes)).map(|rest| room = rest).is_some()
        };
        pieces.iter().take_while(fits).count()
    }

    /// One short message to a device, if it has room and nobody else is writing.
    pub fn pass_to_device(
        &mut self,
        short: &[u8],
        now: Instant,
        write: impl FnOnce() -> bool,
    ) -> bool {
        let cost = self.cost(short);
        let Room::Device { device, mark, .. } = &mut self.room else { return false };
        if device.reserve(&self.sender, (Part::of(short), false), (cost, cost), now).is_err() {
            return false;
        }
        let written = write();
        *mark = Some(device.settle(self.sender.address, cost, if written { cost } else { 0 }, now));
        written
    }

    pub fn passed(&mut self, piece: &[u8]) {
        let cost = if self.is_hardware() && !self.stalled { self.cost(piece) } else { return };
        if let Room::Device { used, .. } = &mut self.room {
            *used += cost;
        }
    }

    /// After the write, or in its place.
    pub fn release(&mut self, in_sysex: bool, now: Instant) {
        match &mut self.room {
            Room::Unlimited => {}
            Room::Pool { reserved, .. } => *reserved = None,
            Room::Device { device, reserved, used, mark } => {
                if *reserved > 0 {
                    let end =
                        device.settle(self.sender.address, std::mem::take(reserved), *used, now);
                    *mark = if std::mem::take(used) > 0 { Some(end) } else { *mark };
                }
                if !in_sysex || (self.stalled && !self.cut_off) {
                    device.let_go(self.sender.address, now);
                }
            }
        }
    }

    /// Whether a device has taken all that it was given. `None`, once, if it never will.
    pub fn has_taken_all(&mut self, now: Instant) -> Option<bool> {
        let Room::Device { device, mark, .. } = &mut self.room else { return Some(true) };
        mark.take_if(|mark| device.has_taken(*mark, now));
        match mark.take_if(|_| device.stuck_for(now) >= STALL) {
            Some(_) => None,
            None => Some(mark.is_none()),
        }
    }
}

impl Drop for Receiver {
    fn drop(&mut self) {
        self.release(false, Instant::now());
    }
}
