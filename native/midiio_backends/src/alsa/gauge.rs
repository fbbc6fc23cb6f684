//! The room in a device's buffer, as the kernel reports it. Between two readings, what has been
//! written is taken off the last one.

use std::sync::mpsc::{self, Receiver, SyncSender};
use std::time::{Duration, Instant};

use super::card::Level;
use super::credit;

/// An older reading doesn't show that a device is still stuck.
const FRESH: Duration = Duration::from_millis(50);
/// A report is also missing while its device is replugged, so it is looked for again.
const HIDDEN_FOR: Duration = Duration::from_secs(1);

pub struct Gauge {
    written: u64,
    report: Report,
    ask: SyncSender<()>,
}

#[derive(Clone, Copy)]
enum Report {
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
    is_next_asked: bool,
}

impl Gauge {
    /// With its questions, each of which is answered by `record`.
    pub fn new() -> (Self, Receiver<()>) {
        let (ask, questions) = mpsc::sync_channel(1);
        let gauge = Self { written: 0, report: Report::Awaited, ask };
        gauge.refresh();
        (gauge, questions)
    }

    pub const fn written(&self) -> u64 {
        self.written
    }

    pub const fn is_hidden(&self) -> bool {
        matches!(self.report, Report::Hidden(_))
    }

    /// In bytes, for a write of at least `least`. `None` if the kernel doesn't tell.
    #[inline(always)]
    pub fn room(&self, least: usize, now: Instant) -> Option<usize> {
        let (room, is_due) = match &self.report {
            Report::Awaited => (Some(0), false),
            Report::Hidden(at) => (None, now > *at + HIDDEN_FOR),
            Report::Read(reading) => {
                let room = reading.room(least, self.written);
                (Some(room), room < least)
            }
        };
        if is_due {
            self.refresh();
        }
        room
    }

    #[inline(always)]
    pub fn add(&mut self, bytes: usize) {
        self.written += bytes as u64;
        // The next reading is taken while the rest of this one is used.
        if let Report::Read(last) = &mut self.report
            && last.room(1, self.written) < last.level.size / 8
            && !std::mem::replace(&mut last.is_next_asked, true)
        {
            self.refresh();
        }
    }

    /// Whether the first `written` bytes have left the buffer.
    pub fn has_passed(&self, written: u64) -> Option<bool> {
        let Report::Read(Reading { level, written_before, .. }) = self.report else { return None };
        let waiting = level.size.saturating_sub(level.available) as u64;
        let passed = written_before.saturating_sub(waiting) >= written;
        if !passed {
            self.refresh();
        }
        Some(passed)
    }

    /// For how long the device has taken nothing of what waits for it.
    pub fn stuck_for(&self, now: Instant) -> Duration {
        match self.report {
            Report::Read(Reading { at, stuck_since: Some(since), .. }) if now < at + FRESH => {
                at - since
            }
            _ => Duration::ZERO,
        }
    }

    /// `written_before` is what `written` said before the level was read.
    pub fn record(&mut self, level: Option<Level>, written_before: u64, at: Instant) {
        let Some(level) = level else { return self.report = Report::Hidden(at) };
        let earlier = match self.report {
            Report::Read(last) if last.level.count == level.count => last.stuck_since,
            _ => None,
        };
        let stuck_since = (level.available < level.size).then(|| earlier.unwrap_or(at));
        self.report =
            Report::Read(Reading { level, written_before, at, stuck_since, is_next_asked: false });
    }

    #[cold]
    fn refresh(&self) {
        // A question that is waiting already serves as well.
        let _ = self.ask.try_send(());
    }
}

impl Reading {
    fn room(&self, least: usize, written: u64) -> usize {
        let granted = credit::grant(self.level.size, self.level.available, least);
        granted.saturating_sub((written - self.written_before) as usize)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_reading_asks_for_the_next_once_while_it_still_has_room() {
        let ((mut gauge, questions), now) = (Gauge::new(), Instant::now());
        assert_eq!(questions.try_iter().count(), 1);
        for (available, room_at_asking) in [(4096, 508), (3072, 508), (2148, 96), (4096, 508)] {
            gauge.record(Some(Level { size: 4096, available, count: 0 }), gauge.written(), now);
            let mut askings = Vec::new();
            while gauge.room(0, now) > Some(0) {
                gauge.add(4);
                askings.extend(questions.try_recv().ok().and(gauge.room(0, now)));
            }
            assert_eq!(askings, [room_at_asking]);
        }
    }
}
