//! Ports share clients, since a machine has only 64 for all its programs.

use std::os::fd::AsFd;
use std::sync::Arc;

use alsa::seq::PortCap;
use parking_lot::Mutex;

use super::kernel::Address;
use super::reader::Reader;
use super::sequencer::Sequencer;
use crate::error::Result;
use crate::poller::Reading;
use crate::port_info::Direction;
use crate::{Cargo, Connection, Sink};

pub struct Client {
    _reading: Option<Reading>,
    reader: Arc<Mutex<Reader>>,
    pub sequencer: Arc<Sequencer>,
    /// A port's number is not given out again before the old port's events are gone.
    renumbering: Mutex<()>,
}

impl Client {
    pub fn open(name: &str, direction: Direction, cargo: Cargo) -> Result<Arc<Self>> {
        let sequencer = Sequencer::open(name)?;
        if cargo == Cargo::Packets {
            sequencer.carry_packets()?;
        }
        let stopwatch = (direction == Direction::Input).then(|| sequencer.start_stopwatch());
        let reader = Reader::new(Arc::clone(&sequencer), cargo, stopwatch.flatten());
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
        input: Option<Arc<dyn Sink>>,
    ) -> Result<OwnPort> {
        let address = {
            let (_renumbering, _creating) = (self.renumbering.lock(), super::CREATING_PORT.lock());
            // Others can write to the port as soon as it exists, so nothing is read until it is known.
            let mut reader = self.reader.lock();
            let address = self.sequencer.create_port(name, capability, reader.stopwatch)?;
            input.into_iter().for_each(|input| reader.add(address.port, input));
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

pub struct OwnPort {
    pub client: Arc<Client>,
    pub address: Address,
    /// With the client to ask about it: our own waits while a stalled device is let go.
    link: Option<(Direction, Address, Arc<Sequencer>)>,
}

impl OwnPort {
    pub fn connect(
        &mut self,
        direction: Direction,
        peer: Address,
        observer: Arc<Sequencer>,
    ) -> Result<()> {
        if direction == Direction::Input {
            self.client.reader.lock().expect_device(self.address.port, peer, observer.as_fd());
        }
        self.link = Some((direction, peer, observer));
        match direction {
            Direction::Input => self.client.sequencer.connect(peer, self.address),
            Direction::Output => self.client.sequencer.connect(self.address, peer),
        }
    }
}

impl Connection for OwnPort {
    fn is_alive(&self) -> bool {
        let Some((direction, peer, ref observer)) = self.link else { return true };
        let alive = super::is_connected(observer.as_fd(), self.address, direction, peer);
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
        self.client.reader.lock().remove(self.address.port);
    }
}
