//! Ports share clients, since a machine has only 64 for all its programs.

use std::collections::HashMap;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::Instant;

use alsa::seq::PortCap;
use midiio_core::loss::Loss;
use parking_lot::Mutex;

use super::event::{self, Event};
use super::kernel::{self, Address};
use super::poller::Reading;
use super::sequencer::Sequencer;
use crate::backend::Connection;
use crate::error::Result;
use crate::input::Input;
use crate::port_info::Direction;

/// A whole pool fits, and so does the largest event that a pool can hold.
pub const READ_BUFFER: usize = 64 << 10;

/// After a shorter read, any next event would have fitted, so the pool was empty.
const SURELY_ALL: usize = 8 << 10;

pub struct Client {
    _reading: Option<Reading>,
    reader: Arc<Mutex<Reader>>,
    pub sequencer: Arc<Sequencer>,
    /// A port's number is not given out again before the old port's events are gone.
    renumbering: Mutex<()>,
}

struct Reader {
    sequencer: Arc<Sequencer>,
    inputs: HashMap<u8, Arc<Input>>,
    buffer: Vec<u8>,
}

impl Client {
    pub fn open(name: &str, direction: Direction) -> Result<Arc<Self>> {
        let sequencer = Sequencer::open(name)?;
        let reader = Reader {
            sequencer: Arc::clone(&sequencer),
            inputs: HashMap::new(),
            buffer: vec![0; READ_BUFFER],
        };
        let reader = Arc::new(Mutex::new(reader));
        let mut reading = None;
        if direction == Direction::Input {
            sequencer.enlarge_input_pool()?;
            let reader = Arc::clone(&reader);
            reading = Some(sequencer.on_input(move || reader.lock().read())?);
        }
        Ok(Arc::new(Self { _reading: reading, reader, sequencer, renumbering: Mutex::new(()) }))
    }

    pub fn create_port(
        self: Arc<Self>,
        name: &str,
        capability: PortCap,
        input: Option<Arc<Input>>,
    ) -> Result<OwnPort> {
        let address = {
            let (_renumbering, _creating) = (self.renumbering.lock(), super::CREATING_PORT.lock());
            // Others can write to the port as soon as it exists, so nothing is read until it is known.
            let mut reader = self.reader.lock();
            let address = self.sequencer.create_port(name, capability)?;
            reader.inputs.extend(input.map(|input| (address.port, input)));
            address
        };
        Ok(OwnPort { client: self, address, link: None })
    }

    /// Reads what the pool holds now. Two reads cover it, even during a flood.
    fn catch_up(&self) {
        let mut reader = self.reader.lock();
        let _ = reader.read() && reader.read();
    }
}

impl Reader {
    /// Returns whether there may be more.
    fn read(&mut self) -> bool {
        let fd = self.sequencer.as_fd();
        let overran = |error: std::io::Error| error.raw_os_error() == Some(libc::ENOSPC);
        let events = match kernel::read(fd, &mut self.buffer) {
            Ok(len) => self.buffer.get(..len).unwrap_or_default(),
            Err(error) => return overran(error) && self.overrun(),
        };
        let now = Instant::now();
        // A read goes on past an overflow that happens during it, and only the next one tells.
        // An empty read asks, so that no SysEx is joined across the gap.
        if event::split(events).any(|event| event.is_sysex())
            && kernel::read(fd, &mut []).is_err_and(overran)
        {
            return self.overrun();
        }
        event::split(events).for_each(|event| self.dispatch(&event, now));
        events.len() > SURELY_ALL
    }

    fn dispatch(&self, event: &Event, now: Instant) {
        let Some(input) = self.inputs.get(&event.to_port) else { return };
        let source = u16::from_be_bytes([event.from.client, event.from.port]).into();
        if event.decode(&mut |bytes| input.feed(source, now, bytes)).is_err() {
            input.report(Loss::Malformed);
        }
    }

    /// The kernel tells neither how many events were lost nor whose, so every input hears of one.
    fn overrun(&self) -> bool {
        self.inputs.values().for_each(|input| input.overrun(1));
        true
    }
}

pub struct OwnPort {
    pub client: Arc<Client>,
    pub address: Address,
    link: Option<(Direction, Address)>,
}

impl OwnPort {
    pub fn connect(&mut self, direction: Direction, peer: Address) -> Result<()> {
        self.link = Some((direction, peer));
        match direction {
            Direction::Input => self.client.sequencer.connect(peer, self.address),
            Direction::Output => self.client.sequencer.connect(self.address, peer),
        }
    }
}

impl Connection for OwnPort {
    fn is_alive(&self) -> bool {
        let Some((direction, peer)) = self.link else { return true };
        let alive =
            super::is_connected(self.client.sequencer.as_fd(), self.address, direction, peer);
        if !alive {
            self.client.catch_up();
        }
        alive
    }
}

impl Drop for OwnPort {
    fn drop(&mut self) {
        let _renumbering = self.client.renumbering.lock();
        self.client.sequencer.delete_port(self.address);
        self.client.catch_up();
        self.client.reader.lock().inputs.remove(&self.address.port);
    }
}
