//! Paces an output's SysEx: its rate, and the pause after each message.
//!
//! Many devices lose SysEx that comes too fast, so the transmitter asks here before each write.

use std::num::NonZeroU32;
use std::time::{Duration, Instant};

use midiio_backends::{Fragmentation, rate_limiter::ByteRate};

/// A piece takes about this long, so a real-time message never waits long behind one.
const PIECE_TIME: Duration = Duration::from_millis(4);
/// On a network a piece takes this long, so that a SysEx needs few datagrams.
const DATAGRAM_TIME: Duration = Duration::from_millis(40);
/// Writing this far ahead keeps the wire busy although timers run late.
const WRITE_AHEAD: Duration = Duration::from_millis(3);
/// After a wake-up that is late by up to this much, the pacer catches up.
const MAX_CATCH_UP: Duration = Duration::from_millis(500);
/// The commonest SysEx are short, and not every program joins pieces. One of up to this many bytes
/// goes whole, unless the rate is below a cable's.
const SHORT_SYSEX: usize = 32;

/// How fast an output sends SysEx.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SysexRate {
    /// A DIN cable's rate, unless the receiver is known to be a program.
    Auto,
    Unlimited,
    BytesPerSecond(NonZeroU32),
}

impl SysexRate {
    /// The rate at which SysEx is paced for this kind of receiver, or `None` for no pacing.
    pub(super) fn for_sysex(self, is_hardware: Option<bool>) -> Option<ByteRate> {
        match self {
            Self::Auto if is_hardware == Some(false) => None,
            Self::Auto => Some(ByteRate::DIN),
            Self::Unlimited => None,
            Self::BytesPerSecond(rate) => Some(ByteRate::new(rate)),
        }
    }

    /// The rate that is assumed for a device whose free buffer space can't be read. It is a DIN
    /// cable's, unless the user has given a higher one.
    pub(super) fn for_rate_limiter(self) -> Option<ByteRate> {
        self.for_sysex(Some(true)).map(|rate| rate.max(ByteRate::DIN))
    }
}

/// The size of the pieces into which a SysEx is cut, for this writer and this rate.
pub(super) fn piece_size(
    fragmentation: Fragmentation,
    rate: Option<ByteRate>,
    sysex_len: usize,
) -> usize {
    let paced_size = match rate {
        Some(rate) if rate.time_for(sysex_len) > ByteRate::DIN.time_for(SHORT_SYSEX) => {
            rate.bytes_in(PIECE_TIME)
        }
        _ => usize::MAX,
    };
    match fragmentation {
        Fragmentation::AtMost(most) => paced_size.min(most).max(1),
        Fragmentation::InTriples(most) => (paced_size.min(most) / 3).max(1) * 3,
        Fragmentation::InDatagrams(most) => match rate {
            Some(rate) if sysex_len > most => rate.bytes_in(DATAGRAM_TIME).min(most).max(1),
            _ => most.max(1),
        },
        Fragmentation::Exactly(size) | Fragmentation::Whole(size) => size.max(1),
    }
}

/// The size of the largest SysEx that a writer can take.
pub(super) const fn largest_sysex(fragmentation: Fragmentation) -> usize {
    match fragmentation {
        Fragmentation::Whole(size) => size,
        Fragmentation::AtMost(_)
        | Fragmentation::InTriples(_)
        | Fragmentation::InDatagrams(_)
        | Fragmentation::Exactly(_) => usize::MAX,
    }
}

#[derive(Clone, Copy)]
// A plain tag is quicker to test than one that is packed into the time, and every send tests it.
/// The state of the pause that follows each SysEx, if the output has a `sysex_gap`.
#[repr(u8)]
enum SysexPause {
    None,
    /// A SysEx has been written, and the pause begins when it has left the system's buffers.
    AwaitingFlush,
    Until(Instant),
}

/// Spreads SysEx over time, and pauses after each one.
///
/// Ask for an [`allowance`](Pacer::allowance), write, and then [`charge`](Pacer::charge) what was
/// taken. Each byte's time is counted from the byte before it and not from the present, so late
/// wake-ups don't lower the rate.
pub(super) struct Pacer {
    /// When the SysEx written so far would end if it left at exactly the paced rate.
    busy_until: Instant,
    gap: Duration,
    pause: SysexPause,
}

impl Pacer {
    pub const fn new(gap: Duration, now: Instant) -> Self {
        Self { busy_until: now, gap, pause: SysexPause::None }
    }

    pub fn backlog(&self, now: Instant) -> Duration {
        self.busy_until.saturating_duration_since(now)
    }

    /// The length of the pause after each SysEx.
    pub const fn gap(&self) -> Duration {
        self.gap
    }

    /// Forfeits the unused time before `time`, which would otherwise allow a burst.
    pub fn skip_to(&mut self, time: Instant) {
        self.busy_until = self.busy_until.max(time);
    }

    pub fn next_piece_at(&self) -> Instant {
        self.busy_until.checked_sub(WRITE_AHEAD).unwrap_or(self.busy_until)
    }

    /// How many bytes of SysEx may go now, or `None` before [`Pacer::next_piece_at`]. The piece
    /// that reaches the number may go whole.
    pub fn allowance(&mut self, rate: ByteRate, now: Instant) -> Option<usize> {
        self.skip_to(now.checked_sub(MAX_CATCH_UP).unwrap_or(now));
        let unused_time = now.checked_duration_since(self.next_piece_at())?;
        Some(rate.bytes_in(unused_time).max(1))
    }

    pub fn charge(&mut self, rate: ByteRate, bytes: usize) {
        self.busy_until += rate.time_for(bytes);
    }

    pub const fn end_sysex(&mut self) {
        if !self.gap.is_zero() {
            self.pause = SysexPause::AwaitingFlush;
        }
    }

    #[inline]
    pub const fn awaits_flush(&self) -> bool {
        matches!(self.pause, SysexPause::AwaitingFlush)
    }

    pub fn begin_pause(&mut self, now: Instant) {
        self.pause = SysexPause::Until(self.busy_until.max(now) + self.gap);
    }

    pub const fn end_pause(&mut self) {
        self.pause = SysexPause::None;
    }

    /// True from the end of a SysEx until [`Pacer::end_pause`] is called.
    #[inline]
    pub const fn is_pausing(&self) -> bool {
        !matches!(self.pause, SysexPause::None)
    }

    /// `None` unless a pause has begun.
    pub const fn pause_end(&self) -> Option<Instant> {
        match self.pause {
            SysexPause::Until(end) => Some(end),
            SysexPause::None | SysexPause::AwaitingFlush => None,
        }
    }

    pub fn pause_left(&self, now: Instant) -> Duration {
        match self.pause {
            SysexPause::None => Duration::ZERO,
            SysexPause::AwaitingFlush => self.gap,
            SysexPause::Until(end) => end.saturating_duration_since(now),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Sends `len` bytes with wake-ups that are each `late`, and returns when each piece went.
    fn send(rate: u32, len: usize, late: Duration) -> Vec<(Duration, usize)> {
        let (start, rate) = (Instant::now(), ByteRate::new(rate.try_into().unwrap()));
        let (mut pacer, mut now, mut sent, mut log) =
            (Pacer::new(Duration::ZERO, start), start, 0, Vec::new());
        while sent < len {
            match pacer.allowance(rate, now) {
                Some(_) => {
                    let bytes =
                        piece_size(Fragmentation::AtMost(256), Some(rate), len).min(len - sent);
                    pacer.charge(rate, bytes);
                    sent += bytes;
                    log.push((now - start, sent));
                }
                None => now = pacer.next_piece_at() + late,
            }
        }
        log
    }

    #[test]
    fn pieces_in_triples_are_multiples_of_three_at_every_rate() {
        let size = |rate: u32| {
            piece_size(
                Fragmentation::InTriples(255),
                NonZeroU32::new(rate).map(ByteRate::new),
                1000,
            )
        };
        assert_eq!(
            [0, 66, 1000, 2000, 3125, 10_000, 1 << 30].map(size),
            [255, 3, 3, 6, 12, 39, 255]
        );
    }

    #[test]
    fn no_byte_is_early_and_late_wake_ups_are_made_up() {
        for (rate, len) in [(66, 20), (66, 48), (3125, 30_000), (100_000, 1 << 20)] {
            for late in [0, 1, 16, 100].map(Duration::from_millis) {
                let time_for = |bytes| Duration::from_secs(bytes as u64) / rate;
                let log = send(rate, len, late);
                let early = WRITE_AHEAD + PIECE_TIME.max(time_for(1)) + Duration::from_millis(1);
                assert!(
                    log.iter().all(|&(at, sent)| at + early >= time_for(sent)),
                    "{rate} {late:?}"
                );
                assert!(log.last().unwrap().0 <= time_for(len) + late, "{rate} {late:?}");
            }
        }
    }
}
