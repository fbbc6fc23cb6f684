//! How much may be written to a client without filling its pool.
//!
//! One write too many makes the receiver lose all that it holds. So room is asked for first, and
//! shared between all of this program's ports. The upper half of a pool is never taken and a grant
//! is at most a quarter, so that two more programs that do the same can't overflow it either.

use std::os::fd::BorrowedFd;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::kernel;

/// A client's number may pass to another client, so a grant is not kept for long.
const GRANT_LIFE: Duration = Duration::from_millis(20);

struct Credit {
    granted: usize,
    until: Option<Instant>,
    /// Taken, and perhaps not in the pool yet.
    in_flight: usize,
    last_free: usize,
    /// When the client last had room, or was seen to have read something.
    last_life: Option<Instant>,
}

static CREDITS: [Mutex<Credit>; 256] = [const {
    Mutex::new(Credit { granted: 0, until: None, in_flight: 0, last_free: 0, last_life: None })
}; 256];

/// Room in one client's pool. Drop it after the write.
pub struct Reservation {
    credit: &'static Mutex<Credit>,
    pub cells: usize,
}

/// Between `least` and `most` cells, or `None` if the client is too full.
pub fn reserve(
    fd: BorrowedFd,
    client: u8,
    least: usize,
    most: usize,
    now: Instant,
) -> Option<Reservation> {
    let shared = CREDITS.get(usize::from(client))?;
    let mut credit = shared.lock();
    let cells = credit.take(fd, client, (least, most), now)?;
    credit.in_flight += cells;
    Some(Reservation { credit: shared, cells })
}

/// Writes one cell, if there is room for it and nobody else is asking.
#[inline]
pub fn spend_one(fd: BorrowedFd, client: u8, now: Instant, write: impl FnOnce() -> bool) -> bool {
    let credit = CREDITS.get(usize::from(client)).and_then(Mutex::try_lock);
    credit.is_some_and(|mut credit| credit.take(fd, client, (1, 1), now).is_some() && write())
}

impl Credit {
    #[inline]
    fn take(
        &mut self,
        fd: BorrowedFd,
        client: u8,
        (least, most): (usize, usize),
        now: Instant,
    ) -> Option<usize> {
        if self.granted < least || self.until < Some(now) {
            self.until = Some(now + GRANT_LIFE);
            self.granted = match kernel::input_pool(fd, client) {
                Ok(Some((size, free))) => {
                    // A reader that needs over a second for half a pool is slow, and has not hung.
                    if free > std::mem::replace(&mut self.last_free, free) {
                        self.last_life = Some(now);
                    }
                    grant(size, free.saturating_sub(self.in_flight), least)
                }
                // It has gone, or takes events as they come. Neither says anything of the next write.
                Ok(None) => most,
                // Writing blindly could overflow the pool, so the client counts as full. If that
                // lasts, it is reported as stalled.
                Err(_) => 0,
            };
        }
        let cells = Some(self.granted.min(most)).filter(|&cells| cells >= least)?;
        self.granted -= cells;
        self.last_life = Some(now);
        Some(cells)
    }
}

pub fn last_life(client: u8) -> Option<Instant> {
    CREDITS.get(usize::from(client))?.lock().last_life
}

pub fn grant(size: usize, free: usize, least: usize) -> usize {
    let share = free.saturating_sub(size / 2).min(size / 4);
    // A tiny pool still gets one piece at a time.
    if free == size && least < size { share.max(least) } else { share }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.credit.lock().in_flight -= self.cells;
    }
}
