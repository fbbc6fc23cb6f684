//! The room in a device's buffer, as the kernel reports it.
//!
//! The report takes a lock that is held while any cable of the card closes, so a thread of its own
//! reads it. Between two readings, what has been written is taken off the last one.

use std::sync::Arc;
use std::sync::mpsc::{self, SyncSender};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::card::{Buffer, Level, Meter};
use super::credit;
use super::waiters::Waiters;
use crate::port_info::Direction;

/// An older reading doesn't show that a device is still stuck.
const FRESH: Duration = Duration::from_millis(50);
/// A report is also missing while its device is replugged, so it is looked for again.
const HIDDEN_FOR: Duration = Duration::from_secs(1);

pub struct Gauge {
    shared: Arc<Mutex<Shared>>,
    ask: SyncSender<()>,
}

#[derive(Default)]
struct Shared {
    written: u64,
    report: Report,
}

#[derive(Clone, Copy, Default)]
enum Report {
    #[default]
    Awaited,
    Hidden(Instant),
    Read(Reading),
}

#[derive(Clone, Copy)]
struct Reading {
    level: Level,
    written_before: u64,
    at: Instant,
    /// The first of the readings that found bytes waiting, with none leaving since.
    stuck_since: Option<Instant>,
}

impl Gauge {
    pub fn start(buffer: Buffer, waiters: Arc<Waiters>) -> Option<Self> {
        let (ask, questions) = mpsc::sync_channel(1);
        let shared = Arc::<Mutex<Shared>>::default();
        let (ours, mut meter) = (Arc::clone(&shared), Meter::new(buffer, Direction::Output));
        let serve = move || {
            let mut woken_at = None;
            for () in std::iter::once(()).chain(questions) {
                let written_before = ours.lock().written;
                let level = meter.read();
                ours.lock().record(level, written_before, Instant::now());
                // A slow device is left to the outputs' timers, and so is a try that gained nothing.
                if level.is_some_and(|level| level.available >= level.size / 4 * 3)
                    && woken_at.replace(written_before) != Some(written_before)
                {
                    waiters.wake();
                }
            }
        };
        std::thread::Builder::new().name("midiio gauge".into()).spawn(serve).ok()?;
        Some(Self { shared, ask })
    }

    /// In bytes, for a write of at least `least`. `None` if the kernel doesn't tell.
    pub fn room(&self, least: usize, now: Instant) -> Option<usize> {
        let shared = self.shared.lock();
        let room = shared.room(least);
        let is_due = matches!(shared.report, Report::Hidden(at) if now > at + HIDDEN_FOR);
        drop(shared);
        if is_due || room.is_some_and(|room| room < least) {
            self.refresh();
        }
        room
    }

    /// Returns how many bytes have been written in all.
    pub fn add(&self, bytes: usize) -> u64 {
        let mut shared = self.shared.lock();
        shared.written += bytes as u64;
        // The next reading is taken while the rest of this one is used.
        let (is_low, written) = (shared.is_low(), shared.written);
        drop(shared);
        if is_low {
            self.refresh();
        }
        written
    }

    /// Whether the first `written` bytes have left the buffer.
    pub fn has_passed(&self, written: u64) -> Option<bool> {
        let Report::Read(Reading { level, written_before, .. }) = self.shared.lock().report else {
            return None;
        };
        let waiting = level.size.saturating_sub(level.available) as u64;
        let passed = written_before.saturating_sub(waiting) >= written;
        if !passed {
            self.refresh();
        }
        Some(passed)
    }

    /// For how long the device has taken nothing of what waits for it.
    pub fn stuck_for(&self, now: Instant) -> Duration {
        match self.shared.lock().report {
            Report::Read(Reading { at, stuck_since: Some(since), .. }) if now < at + FRESH => {
                at - since
            }
            _ => Duration::ZERO,
        }
    }

    fn refresh(&self) {
        // A question that is waiting already serves as well.
        let _ = self.ask.try_send(());
    }
}

impl Shared {
    fn room(&self, least: usize) -> Option<usize> {
        let Reading { level, written_before, .. } = match self.report {
            Report::Awaited => return Some(0),
            Report::Hidden(_) => return None,
            Report::Read(reading) => reading,
        };
        let granted = credit::grant(level.size, level.available, least);
        Some(granted.saturating_sub((self.written - written_before) as usize))
    }

    fn is_low(&self) -> bool {
        matches!(self.report, Report::Read(last) if self.room(1) < Some(last.level.size / 8))
    }

    fn record(&mut self, level: Option<Level>, written_before: u64, at: Instant) {
        let Some(level) = level else { return self.report = Report::Hidden(at) };
        let earlier = match self.report {
            Report::Read(last) if last.level.count == level.count => last.stuck_since,
            _ => None,
        };
        let stuck_since = (level.available < level.size).then(|| earlier.unwrap_or(at));
        self.report = Report::Read(Reading { level, written_before, at, stuck_since });
    }
}
