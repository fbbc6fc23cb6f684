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
    if credit.granted < least || credit.until.is_none_or(|until| until < now) {
        credit.until = Some(now + GRANT_LIFE);
        credit.granted = match kernel::input_pool(fd, client) {
            Some((size, free)) => {
                // A reader that needs over a second for half a pool is slow, and has not hung.
                if free > std::mem::replace(&mut credit.last_free, free) {
                    credit.last_life = Some(now);
                }
                grant(size, free.saturating_sub(credit.in_flight), least)
            }
            // It has gone, or takes events as they come. Neither says anything of the next write.
            None => most,
        };
    }
    let cells = Some(credit.granted.min(most)).filter(|&cells| cells >= least)?;
    credit.granted -= cells;
    credit.in_flight += cells;
    credit.last_life = Some(now);
    Some(Reservation { credit: shared, cells })
}

/// Writes one cell, if room for it has been granted and nobody else is asking.
#[inline]
pub fn spend_one(client: u8, now: Instant, write: impl FnOnce() -> bool) -> bool {
    let credit = CREDITS.get(usize::from(client)).and_then(Mutex::try_lock);
    let Some(mut credit) = credit.filter(|credit| credit.granted > 0 && credit.until >= Some(now))
    else {
        return false;
    };
    credit.granted -= 1;
    credit.last_life = Some(now);
    write()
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
