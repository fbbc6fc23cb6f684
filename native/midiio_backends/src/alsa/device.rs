//! A device as all of our outputs to it share it: its room, and whose SysEx is on its wire.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::card::Buffer;
use super::gauge::Gauge;
use super::kernel::Address;
use super::turns::Turns;
use super::waiters::Waiters;
use crate::Report;
use crate::cable::{Cable, Rate};
use crate::part::Part;
use crate::registry::Registry;

#[derive(PartialEq, Eq)]
enum Key {
    Buffer(Buffer),
    Port(Address),
}

/// A sending port, and the output that hears of its room and its losses.
#[derive(Clone)]
pub struct Sender {
    pub address: Address,
    pub output: Arc<dyn Report>,
}

pub struct Device {
    gauge: Option<Gauge>,
    /// Stands in where the gauge shows nothing.
    cable: Cable,
    turns: Mutex<Turns>,
    waiters: Arc<Waiters>,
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
    /// Another output has cut this SysEx off. The device would play the rest as that one's data.
    CutOff,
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
        (first, is_sequel): (Part, bool),
        (least, most): (usize, usize),
        now: Instant,
    ) -> Result<usize, Refusal> {
        let (from, output) = (sender.address, &sender.output);
        let mut turns = self.turns.lock();
        if is_sequel && turns.is_evicted(from) {
            return Err(Refusal::CutOff);
        }
        if first != Part::RealTime && turns.is_another_writing(from) {
            self.waiters.add(output);
            return Err(Refusal::Taken);
        }
        if first != Part::RealTime && !turns.admit(from, first, now) {
            return Err(Refusal::Taken);
        }
        let reported = self.gauge.as_ref().and_then(|gauge| gauge.room(least, now));
        let room = reported.unwrap_or_else(|| self.cable.room(Rate::DIN, now));
        let bytes = room.saturating_sub(turns.in_flight()).min(most);
        if bytes < least {
            self.waiters.add(output);
            return Err(Refusal::Full);
        }
        turns.begin(from, first, bytes, now);
        Ok(bytes)
    }

    /// Ends a reservation, of which `used` bytes were written.
    pub fn settle(&self, from: Address, reserved: usize, used: usize, now: Instant) -> Mark {
        let mut turns = self.turns.lock();
        let written = self.gauge.as_ref().map_or(0, |gauge| gauge.add(used));
        if turns.end(from, reserved) && used > 0 {
            self.waiters.wake();
        }
        Mark { written, carried_at: self.cable.charge(Rate::DIN, used, now) }
    }

    /// The sender is not inside a SysEx, or no longer.
    pub fn let_go(&self, from: Address, now: Instant) {
        self.turns.lock().let_go(from, now);
    }

    pub fn has_taken(&self, mark: Mark, now: Instant) -> bool {
        let reported = self.gauge.as_ref().and_then(|gauge| gauge.has_passed(mark.written));
        reported.unwrap_or(mark.carried_at <= now)
    }

    pub fn stuck_for(&self, now: Instant) -> Duration {
        self.gauge.as_ref().map_or(Duration::ZERO, |gauge| gauge.stuck_for(now))
    }
}
