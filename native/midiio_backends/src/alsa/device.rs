//! A device as all of our outputs to it share it: its room, and whose SysEx is on its wire.

use std::sync::mpsc::Receiver;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::card::{Buffer, Meter};
use super::gauge::Gauge;
use super::kernel::Address;
use super::turns::Turns;
use super::waiters::Waiters;
use crate::Report;
use crate::cable::{Cable, Rate};
use crate::part::Part;
use crate::port_info::Direction;
use crate::registry::Registry;

/// A report goes missing with its device. What it had not shown to leave is in doubt for this long,
/// in which the output hears that the device has gone.
const DOUBT: Duration = Duration::from_secs(1);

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
    /// Never held during a write or a reading.
    state: Arc<Mutex<State>>,
    /// Stands in where the gauge shows nothing.
    cable: Cable,
}

struct State {
    gauge: Gauge,
    turns: Turns,
    waiters: Waiters,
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
            let (gauge, questions) = Gauge::new();
            let state = State { gauge, turns: Turns::default(), waiters: Waiters::default() };
            let state = Arc::new(Mutex::new(state));
            let reader = buffer.and_then(|buffer| {
                let (meter, state) =
                    (Meter::new(buffer, Direction::Output), Arc::downgrade(&state));
                let thread = std::thread::Builder::new().name("midiio gauge".into());
                thread.spawn(move || answer(&questions, meter, &state)).ok()
            });
            if reader.is_none() {
                state.lock().gauge.record(None, 0, Instant::now());
            }
            Self { state, cable: Cable::default() }
        })
    }

    /// Between `least` and `most` bytes, for a write that begins with `first`. One that begins with
    /// a real-time message passes other senders, so it must hold nothing else.
    #[inline(always)]
    pub fn reserve(
        &self,
        sender: &Sender,
        (first, is_sequel): (Part, bool),
        (least, most): (usize, usize),
        now: Instant,
    ) -> Result<usize, Refusal> {
        let (from, output) = (sender.address, &sender.output);
        let State { gauge, turns, waiters } = &mut *self.state.lock();
        if is_sequel && turns.is_evicted(from) {
            return Err(Refusal::CutOff);
        }
        if first != Part::RealTime && turns.is_another_writing(from) {
            waiters.add(output);
            return Err(Refusal::Taken);
        }
        if first != Part::RealTime && !turns.admit(from, first, now) {
            return Err(Refusal::Taken);
        }
        let room = gauge.room(least, now).unwrap_or_else(|| self.cable.room(Rate::DIN, now));
        let bytes = room.saturating_sub(turns.in_flight()).min(most);
        if bytes < least {
            waiters.add(output);
            return Err(Refusal::Full);
        }
        turns.begin(from, first, bytes, now);
        Ok(bytes)
    }

    /// Ends a reservation, of which `used` bytes were written.
    #[inline(always)]
    pub fn settle(&self, from: Address, reserved: usize, used: usize, now: Instant) -> Mark {
        let State { gauge, turns, waiters } = &mut *self.state.lock();
        gauge.add(used);
        if turns.end(from, reserved) && used > 0 {
            waiters.wake();
        }
        let carried_at =
            if gauge.is_hidden() { self.cable.charge(Rate::DIN, used, now) } else { now + DOUBT };
        Mark { written: gauge.written(), carried_at }
    }

    /// The sender is not inside a SysEx, or no longer.
    pub fn let_go(&self, from: Address, now: Instant) {
        self.state.lock().turns.let_go(from, now);
    }

    pub fn has_taken(&self, mark: Mark, now: Instant) -> bool {
        self.state.lock().gauge.has_passed(mark.written).unwrap_or(mark.carried_at <= now)
    }

    pub fn stuck_for(&self, now: Instant) -> Duration {
        self.state.lock().gauge.stuck_for(now)
    }
}

/// Runs on a thread of its own until the device is dropped, since the kernel's report takes a lock
/// that is held while any cable of the card closes.
fn answer(questions: &Receiver<()>, mut meter: Meter, state: &Weak<Mutex<State>>) {
    let mut woken_at = None;
    for state in questions.iter().map_while(|()| state.upgrade()) {
        let written_before = state.lock().gauge.written();
        let level = meter.read();
        let State { gauge, waiters, .. } = &mut *state.lock();
        gauge.record(level, written_before, Instant::now());
        // A slow device is left to the outputs' timers, and so is a try that gained nothing.
        if level.is_some_and(|level| level.available >= level.size / 4 * 3)
            && woken_at.replace(written_before) != Some(written_before)
        {
            waiters.wake();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::card::Level;
    use super::*;

    #[test]
    fn bytes_are_in_doubt_when_the_report_vanishes_before_it_showed_them_leave() {
        let (port, start) = (Address { client: 20, port: 0 }, Instant::now());
        let device = Device::get(port, None);
        let report = |available: Option<usize>, written| {
            let level = available.map(|available| Level { size: 4096, available, count: 0 });
            device.state.lock().gauge.record(level, written, start);
        };
        let taken_at =
            |mark| (0..5000).find(|&ms| device.has_taken(mark, start + Duration::from_millis(ms)));
        report(Some(4096), 0);
        let read = device.settle(port, 0, 25, start);
        report(Some(4095), 25);
        assert_eq!(taken_at(read), None);
        report(None, 25);
        assert_eq!(taken_at(read), Some(1000));
        // With no report from the start, a cable's pace decides.
        assert_eq!(taken_at(device.settle(port, 0, 25, start)), Some(8));
        report(Some(4096), 50);
        assert_eq!(taken_at(read), Some(0));
    }
}
