//! Credit-based flow control for the input pools of programs that we send to.
//!
//! A receiver whose pool overflows loses everything in it. So a sender first asks the kernel how
//! many cells are free, and treats some of them as credit, which all the outputs of this process
//! share. It asks again when the credit has run out or expired. [`grant`] decides the amount.

use std::os::fd::BorrowedFd;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::kernel;

/// Credit expires soon, because the kernel may give a client's number to another client.
const CREDIT_LIFETIME: Duration = Duration::from_millis(20);
const CLIENT_NUMBERS: usize = u8::MAX as usize + 1;

/// The credit for each receiving client, indexed by its number.
static CREDITS: [Mutex<PoolCredit>; CLIENT_NUMBERS] =
    [const { Mutex::new(PoolCredit::NONE) }; CLIENT_NUMBERS];

struct PoolCredit {
    /// The cells that may still be reserved without asking the kernel.
    granted: usize,
    expires_at: Option<Instant>,
    /// The cells that are reserved, but that the kernel may not count as used yet.
    reserved_cells: usize,
    /// The free cells at the last query.
    last_free: usize,
    /// When the client last had space for a write, or was seen to have read something.
    last_progress: Option<Instant>,
}

/// Cells that are reserved in one client's pool. Drop the reservation after the write.
pub struct PoolReservation {
    credit: &'static Mutex<PoolCredit>,
    pub cells: usize,
}

impl Drop for PoolReservation {
    fn drop(&mut self) {
        self.credit.lock().reserved_cells -= self.cells;
    }
}

/// Reserves between `min` and `max` cells, or returns `None` if the client's pool is too full.
pub fn reserve(
    fd: BorrowedFd,
    client: u8,
    min: usize,
    max: usize,
    now: Instant,
) -> Option<PoolReservation> {
    let shared = CREDITS.get(usize::from(client))?;
    let mut credit = shared.lock();
    let cells = credit.take(fd, client, min, max, now)?;
    credit.reserved_cells += cells;
    Some(PoolReservation { credit: shared, cells })
}

/// The fast path for one cell. If there is credit and no other thread holds its lock, this calls
/// `write` under that lock and returns its result. Otherwise it returns `false`.
#[inline]
pub fn try_write_one(
    fd: BorrowedFd,
    client: u8,
    now: Instant,
    write: impl FnOnce() -> bool,
) -> bool {
    let Some(mut credit) = CREDITS.get(usize::from(client)).and_then(Mutex::try_lock) else {
        return false;
    };
    credit.take(fd, client, 1, 1, now).is_some() && write()
}

/// Returns when the client last had space for any of our outputs, or was seen to read.
pub fn last_progress(client: u8) -> Option<Instant> {
    CREDITS.get(usize::from(client))?.lock().last_progress
}

/// Returns how much of a pool or a buffer may be filled before its level is read again.
///
/// The grant never reaches into the second half, and is at most a quarter of the size. That way
/// two more programs that follow the same rule at the same moment still cannot cause an overflow.
pub fn grant(size: usize, free: usize, min: usize) -> usize {
    let share = free.saturating_sub(size / 2).min(size / 4);
    // A pool whose share is too small for one piece still gets that piece when it is empty.
    if free == size && min < size { share.max(min) } else { share }
}

impl PoolCredit {
    const NONE: Self =
        Self { granted: 0, expires_at: None, reserved_cells: 0, last_free: 0, last_progress: None };

    /// Takes between `min` and `max` cells, and first renews the credit if that is necessary.
    #[inline]
    fn take(
        &mut self,
        fd: BorrowedFd,
        client: u8,
        min: usize,
        max: usize,
        now: Instant,
    ) -> Option<usize> {
        if self.granted < min || self.expires_at < Some(now) {
            self.renew(fd, client, min, max, now);
        }
        let cells = self.granted.min(max);
        if cells < min {
            return None;
        }
        self.granted -= cells;
        self.last_progress = Some(now);
        Some(cells)
    }

    /// Asks the kernel for the pool's free space, and replaces the credit.
    #[cold]
    fn renew(&mut self, fd: BorrowedFd, client: u8, min: usize, max: usize, now: Instant) {
        self.expires_at = Some(now + CREDIT_LIFETIME);
        self.granted = match kernel::input_pool(fd, client) {
            Ok(Some((size, free))) => {
                // Any reading counts as progress. A client that needs more than a second to
                // read half of its pool is slow, but it has not stalled.
                if free > self.last_free {
                    self.last_progress = Some(now);
                }
                self.last_free = free;
                grant(size, free.saturating_sub(self.reserved_cells), min)
            }
            // The client has gone, or has no pool. Either may change, so the grant covers only
            // this write.
            Ok(None) => max,
            // Writing blindly could overflow the pool, so the client counts as full. If that
            // lasts, it is reported as stalled.
            Err(_) => 0,
        };
    }
}
