//! Decides which of our outputs may write to a device, so that their messages are never mixed.

use std::time::{Duration, Instant};

use super::kernel::SeqAddress;
use crate::piece_kind::PieceKind;

/// A SysEx counts as abandoned when its sender has not tried to write for this long.
const SYSEX_TIMEOUT: Duration = Duration::from_secs(2);
/// The sender gets this much more time from the moment when another sender first finds it overdue.
/// Without that, a pause of the whole process would end a SysEx that nobody had abandoned.
const GRACE_PERIOD: Duration = Duration::from_millis(250);
/// If a SysEx kept another sender waiting, its sender starts no new SysEx for this long, or until
/// another sender has had its chance.
const YIELD_PERIOD: Duration = Duration::from_millis(5);

/// Gives one sender at a time access to a device.
///
/// A sender has exclusive access during each write, and from the start of a SysEx to its end.
/// Real-time messages are exempt, since MIDI allows them anywhere. Before any other write, the
/// device checks [`must_wait_for_writer`](Self::must_wait_for_writer) and
/// [`try_take_turn`](Self::try_take_turn). It brackets every write with
/// [`begin_write`](Self::begin_write) and [`end_write`](Self::end_write).
#[derive(Default)]
pub struct AlsaWriteArbiter {
    /// The bytes that are reserved, but that may not have been written yet.
    reserved_bytes: usize,
    /// The sender that is writing. The kernel omits a repeated status byte, and holds no lock
    /// between that decision and the write. So if two senders wrote at once, the data bytes of one
    /// could follow the status byte of the other.
    writer: Option<SeqAddress>,
    sysex_owner: Option<AlsaSysexOwner>,
    /// The senders whose SysEx timed out and was interrupted. A sender is removed when it closes.
    interrupted: Vec<SeqAddress>,
    /// Whether the current SysEx has kept another sender waiting.
    is_contended: bool,
    /// The sender that is in its [`YIELD_PERIOD`], and when that period began.
    yielding: Option<(SeqAddress, Instant)>,
}

/// The sender that is inside a SysEx. A status byte from another sender would end that SysEx.
struct AlsaSysexOwner {
    sender: SeqAddress,
    last_active: Instant,
    /// When another sender first found that [`SYSEX_TIMEOUT`] had passed.
    overdue_since: Option<Instant>,
}

impl AlsaWriteArbiter {
    pub const fn reserved_bytes(&self) -> usize {
        self.reserved_bytes
    }

    /// Whether another sender is writing. If a SysEx is open, this also marks it as contended.
    pub fn must_wait_for_writer(&mut self, from: SeqAddress) -> bool {
        let must_wait = self.writer.is_some_and(|writer| writer != from);
        self.is_contended |= must_wait && self.sysex_owner.is_some();
        must_wait
    }

    /// Whether `from` may start a write whose first piece is of this kind. If another sender has
    /// abandoned a SysEx, this ends that sender's exclusive access.
    #[inline(always)]
    pub fn try_take_turn(&mut self, from: SeqAddress, first_kind: PieceKind, now: Instant) -> bool {
        if let Some(owner) = &mut self.sysex_owner {
            if owner.sender == from {
                owner.last_active = now;
                owner.overdue_since = None;
                return true;
            }
            if now < owner.last_active + SYSEX_TIMEOUT
                || now < *owner.overdue_since.get_or_insert(now) + GRACE_PERIOD
            {
                self.is_contended = true;
                return false;
            }
            self.interrupted.push(owner.sender);
            self.sysex_owner = None;
        }
        if let Some((sender, since)) = self.yielding
            && (sender != from || now > since + YIELD_PERIOD)
        {
            self.yielding = None;
        }
        !first_kind.is_sysex() || (self.reserved_bytes == 0 && self.yielding.is_none())
    }

    /// Whether this sender's SysEx was interrupted. That stays true until the sender starts another
    /// message that is not real-time, or calls [`end_sysex`](Self::end_sysex).
    pub fn was_interrupted(&self, from: SeqAddress) -> bool {
        self.interrupted.contains(&from)
    }

    pub fn begin_write(
        &mut self,
        from: SeqAddress,
        first_kind: PieceKind,
        bytes: usize,
        now: Instant,
    ) {
        self.reserved_bytes += bytes;
        if first_kind != PieceKind::RealTime {
            self.writer = Some(from);
            self.interrupted.retain(|other| *other != from);
        }
        if first_kind.is_sysex() && self.sysex_owner.is_none() {
            self.sysex_owner =
                Some(AlsaSysexOwner { sender: from, last_active: now, overdue_since: None });
        }
    }

    /// Returns whether the write had exclusive access, in which case others may be waiting.
    pub fn end_write(&mut self, from: SeqAddress, reserved: usize) -> bool {
        self.reserved_bytes -= reserved;
        self.writer.take_if(|writer| *writer == from).is_some()
    }

    /// Records that `from` is not inside a SysEx.
    pub fn end_sysex(&mut self, from: SeqAddress, now: Instant) {
        self.interrupted.retain(|other| *other != from);
        if self.sysex_owner.take_if(|owner| owner.sender == from).is_some() {
            self.yielding = self.is_contended.then_some((from, now));
            self.is_contended = false;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const OWNER: SeqAddress = SeqAddress { client: 128, port: 0 };
    const OTHER: SeqAddress = SeqAddress { client: 128, port: 1 };

    fn inside_sysex(start: Instant) -> AlsaWriteArbiter {
        let mut arbiter = AlsaWriteArbiter::default();
        arbiter.begin_write(OWNER, PieceKind::SysEx, 1, start);
        arbiter.end_write(OWNER, 1);
        arbiter
    }

    #[test]
    fn a_pause_of_the_whole_process_interrupts_no_sysex() {
        let start = Instant::now();
        let mut arbiter = inside_sysex(start);
        for minutes in 1..100 {
            let now = start + Duration::from_secs(60 * minutes);
            assert!(!arbiter.try_take_turn(OTHER, PieceKind::Short, now));
            assert!(arbiter.try_take_turn(OWNER, PieceKind::SysEx, now));
        }
        assert!(!arbiter.was_interrupted(OWNER));
    }

    #[test]
    fn an_abandoned_sysex_is_interrupted_and_its_sender_is_marked() {
        let start = Instant::now();
        let mut arbiter = inside_sysex(start);
        let admitted = (0..5000).find(|&ms| {
            arbiter.try_take_turn(OTHER, PieceKind::Short, start + Duration::from_millis(ms))
        });
        assert_eq!(admitted, Some(2250));
        assert!(arbiter.try_take_turn(OTHER, PieceKind::Short, start + Duration::from_secs(3)));
        assert_eq!([OTHER, OWNER].map(|sender| arbiter.was_interrupted(sender)), [false, true]);
        for (kind, stays_interrupted) in [(PieceKind::RealTime, true), (PieceKind::Short, false)] {
            arbiter.begin_write(OWNER, kind, 1, start);
            assert_eq!(arbiter.was_interrupted(OWNER), stays_interrupted);
        }
    }
}
