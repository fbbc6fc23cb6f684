//! A device as all of our outputs to it share it: its room, and whose SysEx is on its wire.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::card::Buffer;
use super::gauge::Gauge;
use super::kernel::Address;
use super::waiters::Waiters;
use crate::Report;
use crate::cable::{Cable, Rate};
use crate::part::Part;
use crate::registry::Registry;

/// A SysEx whose sender has not come back for this long has been given up.
const ABANDONED: Duration = Duration::from_secs(2);
/// After its SysEx, a sender leaves this long for one that it kept waiting.
const COURTESY: Duration = Duration::from_millis(5);

#[derive(PartialEq, Eq)]
enum Key {
    Buffer(Buffer),
    Port(Address),
}

pub struct Device {
    gauge: Option<Gauge>,
    /// Stands in where the gauge shows nothing.
    cable: Cable,
    turns: Mutex<Turns>,
    waiters: Arc<Waiters>,
}

#[derive(Default)]
struct Turns {
    /// Reserved, and perhaps not written yet.
    in_flight: usize,
    /// The kernel leaves out a repeated status and writes the rest with no lock between, so of two
    /// senders at once, one's data could follow the other's status.
    writing: Option<Address>,
    /// A status byte from anyone else would cut this sender's SysEx off.
    holder: Option<(Address, Instant)>,
    someone_waits: bool,
    yielding: Option<(Address, Instant)>,
}

/// A sending port, and the output to wake when a device has room for it.
#[derive(Clone)]
pub struct Sender {
    pub address: Address,
    pub output: Arc<dyn Report>,
}

/// How far one sender's bytes reach into all that the device was given.
#[derive(Clone, Copy)]
pub struct Mark {
    written: u64,
    carried_at: Instant,
}

pub enum Refusal {
    Full,
    /// Another output is writing, or inside a SysEx.
    Taken,
}

impl Device {
    pub fn get(port: Address, buffer: Option<Buffer>) -> Arc<Self> {
        static DEVICES: Registry<Key, Device> = Registry::new();
        DEVICES.get(buffer.clone().map_or(Key::Port(port), Key::Buffer), || {
            let waiters = Arc::default();
            let gauge = buffer.and_then(|buffer| Gauge::start(buffer, Arc::clone(&waiters)));
            Self { gauge, cable: Cable::default(), turns: Mutex::default(), waiters }
        })
    }

    /// Between `least` and `most` bytes, for a write that begins with `first`. One that begins with
    /// a real-time message passes other senders, so it must hold nothing else.
    pub fn reserve(
        &self,
        sender: &Sender,
        first: Part,
        (least, most): (usize, usize),
        now: Instant,
    ) -> Result<usize, Refusal> {
        let (from, output) = (sender.address, &sender.output);
        let mut turns = self.turns.lock();
        if first != Part::RealTime && turns.is_another_writing(from) {
            self.waiters.add(output);
            return Err(Refusal::Taken);
        }
        if first != Part::RealTime && !turns.admit(from, first, now) {
            return Err(Refusal::Taken);
        }
        let reported = self.gauge.as_ref().and_then(|gauge| gauge.room(least));
        let room = reported.unwrap_or_else(|| self.cable.room(Rate::DIN, now));
        let bytes = room.saturating_sub(turns.in_flight).min(most);
        if bytes < least {
            self.waiters.add(output);
            return Err(Refusal::Full);
        }
        turns.in_flight += bytes;
        if first != Part::RealTime {
            turns.writing = Some(from);
        }
        if first.is_sysex() {
            turns.holder = Some((from, now));
        }
        Ok(bytes)
    }

    /// Ends a reservation, of which `used` bytes were written.
    pub fn settle(&self, from: Address, reserved: usize, used: usize, now: Instant) -> Mark {
        let mut turns = self.turns.lock();
        turns.in_flight -= reserved;
        let written = self.gauge.as_ref().map_or(0, |gauge| gauge.add(used));
        if turns.writing.take_if(|sender| *sender == from).is_some() && used > 0 {
            self.waiters.wake();
        }
        Mark { written, carried_at: self.cable.charge(Rate::DIN, used, now) }
    }

    /// The sender is not inside a SysEx, or no longer.
    pub fn let_go(&self, from: Address, now: Instant) {
        let mut turns = self.turns.lock();
        if turns.holder.take_if(|(holder, _)| *holder == from).is_some() {
            turns.yielding = std::mem::take(&mut turns.someone_waits).then_some((from, now));
        }
    }

    pub fn has_taken(&self, mark: Mark, now: Instant) -> bool {
        let reported = self.gauge.as_ref().and_then(|gauge| gauge.has_passed(mark.written));
        reported.unwrap_or(mark.carried_at <= now)
    }

    pub fn stuck_for(&self, now: Instant) -> Duration {
        self.gauge.as_ref().map_or(Duration::ZERO, |gauge| gauge.stuck_for(now))
    }
}

impl Turns {
    fn is_another_writing(&mut self, from: Address) -> bool {
        let another = self.writing.is_some_and(|sender| sender != from);
        self.someone_waits |= another && self.holder.is_some();
        another
    }

    fn admit(&mut self, from: Address, first: Part, now: Instant) -> bool {
        match &mut self.holder {
            Some((holder, heard)) if *holder == from => {
                *heard = now;
                return true;
            }
            Some((_, heard)) if now < *heard + ABANDONED => {
                self.someone_waits = true;
                return false;
            }
            _ => {}
        }
        self.yielding.take_if(|(sender, since)| *sender != from || now > *since + COURTESY);
        !first.is_sysex() || (self.in_flight == 0 && self.yielding.is_none())
    }
}
