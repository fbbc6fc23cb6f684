//! Our own sequencer clients, and the ports on them.
//!
//! A machine has only 64 clients for all its programs, so many of our ports share each one.

use std::os::fd::AsFd;
use std::sync::Arc;

use alsa::seq::PortCap;
use parking_lot::Mutex;

use super::kernel::SeqAddress;
use super::reader::AlsaReader;
use super::sequencer::Sequencer;
use crate::error::Result;
use crate::poller::PollRegistration;
use crate::port_info::Direction;
use crate::{Connection, Sink, WireFormat};

/// A sequencer client whose ports are either all inputs or all outputs.
///
/// Each [`AlsaPort`] holds a reference to its client, so the client closes with its last port. The
/// poller thread reads a client of inputs for as long as that client exists.
pub struct AlsaClient {
    _registration: Option<PollRegistration>,
    reader: Arc<Mutex<AlsaReader>>,
    pub sequencer: Arc<Sequencer>,
    /// Held while a port is created or deleted. The kernel reuses port numbers, and a new port must
    /// not get a number while the pool still holds events for the port that had it before.
    port_numbering: Mutex<()>,
}

impl AlsaClient {
    pub fn open(name: &str, direction: Direction, wire_format: WireFormat) -> Result<Arc<Self>> {
        let sequencer = Sequencer::open(name)?;
        if wire_format == WireFormat::Packets {
            sequencer.enable_packets()?;
        }
        let timestamp_queue = match direction {
            Direction::Input => sequencer.start_timestamp_queue(),
            Direction::Output => None,
        };
        let reader = AlsaReader::new(Arc::clone(&sequencer), wire_format, timestamp_queue);
        let reader = Arc::new(Mutex::new(reader));
        let registration = match direction {
            Direction::Input => {
                sequencer.enlarge_input_pool()?;
                let reader = Arc::clone(&reader);
                Some(sequencer.on_input(move || reader.lock().read())?)
            }
            Direction::Output => None,
        };
        let port_numbering = Mutex::new(());
        Ok(Arc::new(Self { _registration: registration, reader, sequencer, port_numbering }))
    }

    /// Creates a port. If it is an input, its events go to `sink`.
    pub fn create_port(
        self: Arc<Self>,
        name: &str,
        capability: PortCap,
        sink: Option<Arc<dyn Sink>>,
    ) -> Result<AlsaPort> {
        let address = {
            let _numbering = self.port_numbering.lock();
            let _creating = super::CREATING_PORT.lock();
            // Other programs can write to the port as soon as it exists, so the reader stays locked
            // until it knows the port's sink.
            let mut reader = self.reader.lock();
            let address = self.sequencer.create_port(name, capability, reader.timestamp_queue)?;
            if let Some(sink) = sink {
                reader.add_port(address.port, sink);
            }
            address
        };
        Ok(AlsaPort { client: self, address, link: None })
    }

    /// Delivers the events that are in the pool. Two reads cover them all, even during a flood.
    fn deliver_pending(&self) {
        let mut reader = self.reader.lock();
        if reader.read() {
            reader.read();
        }
    }
}

/// One of our ports. Dropping it deletes the port, and delivers the events that had reached it.
pub struct AlsaPort {
    pub client: Arc<AlsaClient>,
    pub address: SeqAddress,
    /// This is `None` for a virtual port.
    link: Option<AlsaLink>,
}

/// The subscription between one of our ports and the port that it was opened to.
struct AlsaLink {
    direction: Direction,
    peer: SeqAddress,
    /// The subscription is queried through this client, because calls on the port's own client
    /// block while the kernel disconnects a stalled device.
    observer: Arc<Sequencer>,
}

impl AlsaPort {
    pub fn connect(
        &mut self,
        direction: Direction,
        peer: SeqAddress,
        observer: Arc<Sequencer>,
    ) -> Result<()> {
        if direction == Direction::Input {
            self.client.reader.lock().watch_for_overruns(self.address.port, peer, observer.as_fd());
        }
        self.link = Some(AlsaLink { direction, peer, observer });
        match direction {
            Direction::Input => self.client.sequencer.connect(peer, self.address),
            Direction::Output => self.client.sequencer.connect(self.address, peer),
        }
    }
}

impl Connection for AlsaPort {
    fn is_alive(&self) -> bool {
        let Some(AlsaLink { direction, peer, observer }) = &self.link else { return true };
        let alive = super::is_connected(observer.as_fd(), self.address, *direction, *peer);
        if !alive {
            self.client.deliver_pending();
        }
        alive
    }
}

impl Drop for AlsaPort {
    fn drop(&mut self) {
        let _numbering = self.client.port_numbering.lock();
        self.client.sequencer.delete_port(self.address);
        self.client.deliver_pending();
        self.client.reader.lock().remove_port(self.address.port);
    }
}
