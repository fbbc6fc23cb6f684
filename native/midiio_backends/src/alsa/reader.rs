//! Reads one client's events, and hands each to its port's input.

use std::collections::BTreeMap;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::time::Instant;

use midiio_core::loss::Loss;
use midiio_core::status::SYSEX_START;

use super::event::{self, Event};
use super::gate::FIRST_PROGRAM;
use super::kernel::{self, Address};
use super::overruns::Overruns;
use super::sequencer::Sequencer;
use super::stopwatch::Stopwatch;
use crate::part::Part;
use crate::{Cargo, Sink};

/// A whole pool fits, and so does the largest event that a pool can hold.
pub const READ_BUFFER: usize = 64 << 10;

/// After a shorter read, any next event would have fitted, so the pool was empty.
const SURELY_ALL: usize = 8 << 10;

pub struct Reader {
    sequencer: Arc<Sequencer>,
    cargo: Cargo,
    pub stopwatch: Option<Stopwatch>,
    inputs: BTreeMap<u8, Arc<dyn Sink>>,
    /// For each of our ports, and each of the kernel's that has sent to it.
    devices: BTreeMap<(u8, Address), Option<Overruns>>,
    buffer: Vec<u8>,
}

impl Reader {
    pub fn new(sequencer: Arc<Sequencer>, cargo: Cargo, stopwatch: Option<Stopwatch>) -> Self {
        Self {
            sequencer,
            cargo,
            stopwatch,
            inputs: BTreeMap::new(),
            devices: BTreeMap::new(),
            buffer: vec![0; READ_BUFFER],
        }
    }

    pub fn add(&mut self, port: u8, input: Arc<dyn Sink>) {
        self.inputs.insert(port, input);
    }

    pub fn expect_device(&mut self, port: u8, source: Address, fd: BorrowedFd) {
        let mut overruns = Overruns::of(fd, source);
        overruns.iter_mut().for_each(Overruns::start_counting);
        self.devices.insert((port, source), overruns);
    }

    pub fn remove(&mut self, port: u8) {
        self.inputs.remove(&port);
        self.devices.retain(|(other, _), _| *other != port);
    }

    /// Returns whether there may be more.
    pub fn read(&mut self) -> bool {
        let Self { sequencer, cargo, stopwatch, inputs, devices, buffer } = self;
        let read = read_events(sequencer.as_fd(), *cargo, buffer);
        let now = Instant::now();
        for event in event::split(read.unwrap_or_default(), *cargo) {
            let Some(input) = inputs.get(&event.to_port) else { continue };
            let overruns = match devices.get_mut(&(event.to_port, event.from)) {
                Some(known) => known.as_mut(),
                None if event.from.client >= FIRST_PROGRAM => None,
                None => {
                    let found = Overruns::of(sequencer.as_fd(), event.from);
                    devices.entry((event.to_port, event.from)).or_insert(found).as_mut()
                }
            };
            let stamp = stopwatch.zip(event.stamp).filter(|(own, (queue, _))| own.queue == *queue);
            let at = stamp.and_then(|(own, (_, stamp))| own.instant(stamp));
            dispatch(&event, &**input, overruns, at.map_or(now, |at| at.min(now)), now);
        }
        if read.is_none() {
            // The kernel tells neither how many events were lost nor whose.
            inputs.values().for_each(|input| input.overrun(1));
            devices.values_mut().flatten().for_each(Overruns::look_again);
        }
        let mut more = read.is_none_or(|events| events.len() > SURELY_ALL);
        for ((port, _), overruns) in devices.iter_mut() {
            let (Some(overruns), Some(input)) = (overruns, inputs.get(port)) else { continue };
            if overruns.end_read(now) {
                input.overrun(1);
            }
            more |= overruns.needs_read();
        }
        more
    }
}

/// `None` if the pool has overflowed.
fn read_events<'a>(fd: BorrowedFd, cargo: Cargo, buffer: &'a mut [u8]) -> Option<&'a [u8]> {
    let overran = |error: std::io::Error| error.raw_os_error() == Some(libc::ENOSPC);
    let events = match kernel::read(fd, buffer) {
        Ok(len) => buffer.get(..len).unwrap_or_default(),
        Err(error) => return (!overran(error)).then_some(&[]),
    };
    // A read goes on past an overflow that happens during it, and only the next one tells.
    // An empty read asks, so that no SysEx is joined across the gap.
    let broken = event::split(events, cargo).any(|event| event.is_sysex())
        && kernel::read(fd, &mut []).is_err_and(overran);
    (!broken).then_some(events)
}

fn dispatch(
    event: &Event,
    input: &dyn Sink,
    mut overruns: Option<&mut Overruns>,
    at: Instant,
    now: Instant,
) {
    let source = u16::from_be_bytes([event.from.client, event.from.port]).into();
    if let Some(packet) = event.packet {
        return input.feed_packet(source, at, packet);
    }
    let mut deliver = |bytes: &[u8]| {
        if let Some(overruns) = &mut overruns {
            if overruns.advance(bytes.len()) {
                input.overrun(1);
            }
            let part = Part::of(bytes);
            if part != Part::RealTime && overruns.doubts(now) && part.is_sysex() {
                input.interrupt();
                if bytes.first() == Some(&SYSEX_START) {
                    input.report(Loss::SysexAborted);
                }
                return;
            }
        }
        input.feed(source, at, bytes);
    };
    if event.decode(&mut deliver).is_err() {
        input.report(Loss::Malformed);
    }
}
