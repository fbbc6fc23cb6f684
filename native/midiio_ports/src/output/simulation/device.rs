//! A simulated device, which a test can make slow, faulty or absent.

use std::sync::Arc;
use std::time::Instant;

use midiio_backends::rate_limiter::RateLimiter;
use midiio_backends::{Fragmentation, Piece, StopReason, WriteOutcome, Writer};
use parking_lot::Mutex;

/// What the device did with a piece.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PieceOutcome {
    Taken,
    /// It was taken, but one of the device's receivers missed it.
    Missed,
    /// Some of its bytes were taken.
    Begun,
    Failed,
}

#[derive(Clone, Debug)]
pub struct LoggedPiece {
    pub bytes: Vec<u8>,
    /// Where the bytes were in memory. That tells which SysEx a piece belongs to, however short the
    /// piece is.
    pub address: usize,
    pub at: Instant,
    pub outcome: PieceOutcome,
}

pub struct DeviceState {
    pub fragmentation: Fragmentation,
    pub is_hardware: Option<bool>,
    pub rate_limiter: Option<Arc<RateLimiter>>,
    /// How many more pieces it takes before it is full.
    pub free_space: usize,
    /// Whether it takes the first bytes of the piece that no longer fits, as a serial line can.
    pub splits_pieces: bool,
    /// Whether it is full for all but real-time messages, for which a serial line reserves space.
    pub takes_only_real_time: bool,
    /// After this many more pieces, one fails.
    pub fails_after: Option<usize>,
    /// For this many more writes, a receiver misses what is taken.
    pub missed_writes: usize,
    /// Whether what it has taken stays in the system's buffer.
    pub holds_data: bool,
    /// How many pieces it says are still in that buffer.
    pub unsent: usize,
    pub is_gone: bool,
    pub log: Vec<LoggedPiece>,
}

impl DeviceState {
    pub fn recover(&mut self) {
        self.free_space = usize::MAX;
        self.fails_after = None;
        self.missed_writes = 0;
        self.holds_data = false;
    }

    /// Returns `None` if it is full and takes nothing of the piece.
    fn decide(&mut self, piece: &Piece, is_missed: bool) -> Option<PieceOutcome> {
        if self.free_space == 0
            || (self.takes_only_real_time && !matches!(piece.bytes, [0xF8..=0xFF]))
        {
            return (self.splits_pieces && piece.bytes.len() > 1).then_some(PieceOutcome::Begun);
        }
        if self.fails_after == Some(0) {
            self.fails_after = None;
            return Some(PieceOutcome::Failed);
        }
        self.fails_after = self.fails_after.map(|count| count - 1);
        self.free_space -= 1;
        Some(if is_missed { PieceOutcome::Missed } else { PieceOutcome::Taken })
    }
}

/// The test keeps one clone, and gives another to the output as its writer.
#[derive(Clone)]
pub struct SimulatedDevice(pub Arc<Mutex<DeviceState>>);

impl SimulatedDevice {
    /// A program that takes everything at once.
    pub fn new() -> Self {
        Self(Arc::new(Mutex::new(DeviceState {
            fragmentation: Fragmentation::AtMost(256),
            is_hardware: Some(false),
            rate_limiter: None,
            free_space: usize::MAX,
            splits_pieces: false,
            takes_only_real_time: false,
            fails_after: None,
            missed_writes: 0,
            holds_data: false,
            unsent: 0,
            is_gone: false,
            log: Vec::new(),
        })))
    }

    pub fn take_log(&self) -> Vec<LoggedPiece> {
        std::mem::take(&mut self.0.lock().log)
    }
}

impl Writer for SimulatedDevice {
    fn write(&mut self, pieces: &[Piece], now: Instant) -> WriteOutcome {
        let mut device = self.0.lock();
        if device.is_gone {
            return WriteOutcome::stopped(StopReason::Gone);
        }
        let missed_by_some = device.missed_writes > 0;
        device.missed_writes = device.missed_writes.saturating_sub(1);
        let mut written = WriteOutcome { taken: 0, stop: None, missed_by_some };
        for piece in pieces {
            let Some(outcome) = device.decide(piece, missed_by_some) else {
                return WriteOutcome { stop: Some(StopReason::Full), ..written };
            };
            let address = piece.bytes.as_ptr().addr();
            device.log.push(LoggedPiece { bytes: piece.bytes.to_vec(), address, at: now, outcome });
            match outcome {
                PieceOutcome::Taken | PieceOutcome::Missed => written.taken += 1,
                PieceOutcome::Begun => {
                    return WriteOutcome { stop: Some(StopReason::Partial), ..written };
                }
                PieceOutcome::Failed => {
                    return WriteOutcome { stop: Some(StopReason::Failed), ..written };
                }
            }
        }
        written
    }

    fn fragmentation(&self) -> Fragmentation {
        self.0.lock().fragmentation
    }

    fn reaches_hardware(&mut self, _: Instant) -> Option<bool> {
        self.0.lock().is_hardware
    }

    fn rate_limiter(&self) -> Option<Arc<RateLimiter>> {
        self.0.lock().rate_limiter.clone()
    }

    fn is_flushed(&mut self, _: Instant) -> bool {
        let device = self.0.lock();
        !device.holds_data && device.unsent == 0
    }

    fn unsent(&self) -> usize {
        self.0.lock().unsent
    }
}
