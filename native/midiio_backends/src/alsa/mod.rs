//! The ALSA sequencer, with flow control.

mod burst;
mod card;
mod client;
mod credit;
mod device;
mod event;
pub(crate) mod gate;
mod gauge;
pub(crate) mod kernel;
pub(crate) mod listing;
mod overruns;
mod reader;
mod receiver;
pub(crate) mod sequencer;
mod stopwatch;
mod turns;
mod waiters;
mod writer;

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::{Arc, Weak};

use alsa::seq::PortCap;
use parking_lot::Mutex;

use self::client::{Client, OwnPort};
use self::kernel::Address;
use self::sequencer::{MAX_NAME, Sequencer};
use crate::error::{Error, Result};
use crate::port_info::{Direction, PortInfo};
use crate::{
    Announcer, Backend, Cargo, Changes, Endpoint, Kind, Opened, Report, Request, Sink, Writer,
    poller,
};

/// A client could hold 254, but its inputs share one pool.
const PORTS_PER_CLIENT: usize = 100;
const OBSERVER_NAME: &str = "midiio watch";
const ANNOUNCEMENTS: Address = Address { client: 0, port: 1 };

/// midir doesn't tell the address of a port that it makes. While this is held, it is the new one.
pub(crate) static CREATING_PORT: Mutex<()> = Mutex::new(());

pub const KIND: Kind = Kind { make: |changes| Box::new(Alsa::new(changes)), options: &[] };

pub struct Alsa {
    changes: Arc<dyn Changes>,
    clients: Mutex<Vec<(Sharing, Weak<Client>)>>,
    observer: Mutex<Weak<Sequencer>>,
}

/// Ports share a client when all of this is equal.
#[derive(PartialEq, Eq)]
struct Sharing {
    name: String,
    direction: Direction,
    cargo: Cargo,
    /// Connecting a device holds up its client for many milliseconds. Other devices don't feel it.
    card: Option<i32>,
}

impl Announcer for poller::Reading {}

impl Alsa {
    pub fn new(changes: Arc<dyn Changes>) -> Self {
        Self { changes, clients: Mutex::default(), observer: Mutex::default() }
    }

    pub fn observer(&self) -> Result<Arc<Sequencer>> {
        let mut shared = self.observer.lock();
        let observer = shared.upgrade().map_or_else(|| Sequencer::open(OBSERVER_NAME), Ok)?;
        *shared = Arc::downgrade(&observer);
        Ok(observer)
    }

    fn client(&self, sharing: Sharing) -> Result<Arc<Client>> {
        let mut clients = self.clients.lock();
        clients.retain(|(_, client)| client.strong_count() > 0);
        // Each port holds one reference.
        let mut roomy = clients
            .iter()
            .filter(|(key, client)| *key == sharing && client.strong_count() < PORTS_PER_CLIENT);
        if let Some(client) = roomy.find_map(|(_, client)| client.upgrade()) {
            return Ok(client);
        }
        let client = Client::open(&sharing.name, sharing.direction, sharing.cargo)?;
        clients.push((sharing, Arc::downgrade(&client)));
        Ok(client)
    }

    fn open(
        &self,
        Request { endpoint, client: name, cargo, .. }: Request,
        input: Option<Arc<dyn Sink>>,
    ) -> Result<(OwnPort, PortInfo)> {
        let direction = if input.is_some() { Direction::Input } else { Direction::Output };
        let client = |card| self.client(Sharing { name: name.into(), direction, cargo, card });
        let capability = listing::open_to_all(direction.opposite());
        match endpoint {
            Endpoint::Virtual(name) => {
                let port = client(None)?.create_port(name, capability, input)?;
                let info = listing::describe(
                    port.client.sequencer.as_fd(),
                    port.address,
                    direction.opposite(),
                )?;
                Ok((port, info))
            }
            Endpoint::Link(info) => {
                let peer = listing::address(&info.id).ok_or(Error::Disconnected)?;
                let observer = self.observer()?;
                let card = kernel::Client::get(observer.as_fd(), peer.client)
                    .map_err(listing::query_failed)?
                    .card();
                // Without the right to subscribe, other programs don't list it.
                let private = capability - PortCap::SUBS_READ - PortCap::SUBS_WRITE;
                let mut port =
                    client(card)?.create_port(&info.link_name(MAX_NAME), private, input)?;
                port.connect(direction, peer, Arc::clone(&observer))?;
                // Its id may have passed to another device since it was listed.
                let connected = listing::describe(observer.as_fd(), peer, direction)?;
                if connected == *info { Ok((port, connected)) } else { Err(Error::Disconnected) }
            }
        }
    }
}

impl Backend for Alsa {
    fn list(&self, direction: Direction) -> Result<Vec<PortInfo>> {
        listing::list(self.observer()?.as_fd(), direction).map_err(|error| {
            Error::BackendUnavailable(format!(
                "ALSA could not list its ports: {error}; check it with `aconnect -l`"
            ))
        })
    }

    fn open_input(&self, request: Request, input: Arc<dyn Sink>) -> Result<Opened> {
        let (port, info) = self.open(request, Some(input))?;
        Ok(Opened { info, connection: Box::new(port) })
    }

    fn open_output(
        &self,
        request: Request,
        reporter: Arc<dyn Report>,
    ) -> Result<(Opened, Box<dyn Writer>)> {
        let (port, info) = self.open(request, None)?;
        let writer = writer::AlsaWriter::new(
            Arc::clone(&port.client.sequencer),
            port.address,
            target(request.endpoint),
            request.cargo,
            reporter,
        );
        Ok((Opened { info, connection: Box::new(port) }, Box::new(writer)))
    }

    fn carries_packets(&self) -> bool {
        true
    }

    fn announce(&self) -> Result<Box<dyn Announcer>> {
        let observer = self.observer()?;
        observer.enlarge_input_pool()?;
        let port = {
            let _creating = CREATING_PORT.lock();
            observer.create_port("announcements", PortCap::WRITE | PortCap::NO_EXPORT, None)?
        };
        observer.connect(ANNOUNCEMENTS, port)?;
        let (source, changes) = (Arc::clone(&observer), self.changes.clone());
        let mut buffer = vec![0; reader::READ_BUFFER];
        let reading =
            observer.on_input(move || match kernel::read(source.as_fd(), &mut buffer) {
                Err(error) if error.raw_os_error() != Some(libc::ENOSPC) => false,
                // After an overrun, the scan finds what was missed.
                result => {
                    let events = event::split(
                        buffer.get(..result.unwrap_or(0)).unwrap_or_default(),
                        Cargo::Bytes,
                    );
                    let exits = events.filter(|event| event.kind == event::PORT_EXIT);
                    exits.for_each(|exit| changes.departed(listing::id(exit.subject())));
                    changes.notify();
                    true
                }
            })?;
        Ok(Box::new(reading))
    }
}

pub(crate) fn target(endpoint: &Endpoint) -> Option<Address> {
    match endpoint {
        Endpoint::Virtual(_) => None,
        Endpoint::Link(info) => listing::address(&info.id),
    }
}

/// Whether our port `own`, an input or an output, is still subscribed to `peer`.
pub(crate) fn is_connected(
    fd: BorrowedFd,
    own: Address,
    direction: Direction,
    peer: Address,
) -> bool {
    let peers = match direction {
        Direction::Input => kernel::writers(fd, own),
        Direction::Output => kernel::readers(fd, own),
    };
    match peers {
        Ok(peers) => peers.contains(&peer),
        // A query that fails doesn't show that the peer has gone.
        Err(_) => true,
    }
}
