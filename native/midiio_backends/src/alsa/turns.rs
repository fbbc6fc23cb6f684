//! Which of our outputs may write to a device now.

use std::time::{Duration, Instant};

use super::kernel::Address;
use crate::part::Part;

/// A SysEx whose sender has not come back for this long has been given up.
const ABANDONED: Duration = Duration::from_secs(2);
/// Unless a stall stopped everyone: then it comes back this soon after the first who finds it late.
const GRACE: Duration = Duration::from_millis(250);
/// After its SysEx, a sender leaves this long for one that it kept waiting.
const COURTESY: Duration = Duration::from_millis(5);

#[derive(Default)]
pub struct Turns {
    /// Reserved, and perhaps not written yet.
    in_flight: usize,
    /// The kernel leaves out a repeated status and writes the rest with no lock between, so of two
    /// senders at once, one's data could follow the other's status.
    writing: Option<Address>,
    holder: Option<Holder>,
    /// Those whose SysEx another sender has cut off. Each is an open output.
    evicted: Vec<Address>,
    someone_waits: bool,
    yielding: Option<(Address, Instant)>,
}

/// A status byte from anyone else would cut this sender's SysEx off.
struct Holder {
    sender: Address,
    heard: Instant,
    missed_since: Option<Instant>,
}

impl Turns {
    pub const fn in_flight(&self) -> usize {
        self.in_flight
    }

    pub fn is_another_writing(&mut self, from: Address) -> bool {
        let another = self.writing.is_some_and(|sender| sender != from);
        self.someone_waits |= another && self.holder.is_some();
        another
    }

    #[inline(always)]
    pub fn admit(&mut self, from: Address, first: Part, now: Instant) -> bool {
        if let Some(holder) = &mut self.holder {
            if holder.sender == from {
                (holder.heard, holder.missed_since) = (now, None);
                return true;
            }
            if now < holder.heard + ABANDONED
                || now < *holder.missed_since.get_or_insert(now) + GRACE
            {
                self.someone_waits = true;
                return false;
            }
            self.evicted.push(holder.sender);
            self.holder = None;
        }
        self.yielding.take_if(|(sender, since)| *sender != from || now > *since + COURTESY);
        !first.is_sysex() || (self.in_flight == 0 && self.yielding.is_none())
    }

    /// From the cutting off of its SysEx until it begins another message, or lets go.
    pub fn is_evicted(&self, from: Address) -> bool {
        self.evicted.contains(&from)
    }

    pub fn begin(&mut self, sender: Address, first: Part, bytes: usize, now: Instant) {
        self.in_flight += bytes;
        if first != Part::RealTime {
            self.writing = Some(sender);
            self.evicted.retain(|other| *other != sender);
        }
        if first.is_sysex() && self.holder.is_none() {
            self.holder = Some(Holder { sender, heard: now, missed_since: None });
        }
    }

    /// Returns whether the sender had kept others from writing.
    pub fn end(&mut self, from: Address, reserved: usize) -> bool {
        self.in_flight -= reserved;
        self.writing.take_if(|sender| *sender == from).is_some()
    }

    pub fn let_go(&mut self, from: Address, now: Instant) {
        self.evicted.retain(|other| *other != from);
        if self.holder.take_if(|holder| holder.sender == from).is_some() {
            self.yielding = std::mem::take(&mut self.someone_waits).then_some((from, now));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOLDER: Address = Address { client: 128, port: 0 };
    const OTHER: Address = Address { client: 128, port: 1 };

    fn inside_sysex(start: Instant) -> Turns {
        let mut turns = Turns::default();
        turns.begin(HOLDER, Part::SysEx, 1, start);
        turns.end(HOLDER, 1);
        turns
    }

    #[test]
    fn a_stall_of_everyone_ends_no_sysex() {
        let start = Instant::now();
        let mut turns = inside_sysex(start);
        for minutes in 1..100 {
            let now = start + Duration::from_secs(60 * minutes);
            assert!(!turns.admit(OTHER, Part::Short, now));
            assert!(turns.admit(HOLDER, Part::SysEx, now));
        }
        assert!(!turns.is_evicted(HOLDER));
    }

    #[test]
    fn a_silent_holder_loses_its_turn_and_learns_of_it() {
        let start = Instant::now();
        let mut turns = inside_sysex(start);
        let admitted = (0..5000)
            .find(|&ms| turns.admit(OTHER, Part::Short, start + Duration::from_millis(ms)));
        assert_eq!(admitted, Some(2250));
        assert!(turns.admit(OTHER, Part::Short, start + Duration::from_secs(3)));
        assert_eq!([OTHER, HOLDER].map(|it| turns.is_evicted(it)), [false, true]);
        for (part, stays_evicted) in [(Part::RealTime, true), (Part::Short, false)] {
            turns.begin(HOLDER, part, 1, start);
            assert_eq!(turns.is_evicted(HOLDER), stays_evicted);
        }
    }
}
