//! The backend for the ALSA sequencer, which is the Linux kernel's MIDI router.
//!
//! # ALSA's terms
//!
//! A program or a driver joins the sequencer as a *client*, and a client has *ports*. A
//! *subscription* connects one port to another, and *events* travel along it. Events for a program
//! wait in its client's *pool*, which has a fixed number of *cells*. Events for a sound card become
//! bytes in a *raw MIDI buffer*, which the driver sends to the device. A *cable* is one MIDI 1.0
//! port of such a device.
//!
//! # Why flow control is needed
//!
//! The sequencer applies no back-pressure. If one event too many reaches a pool, the receiver loses
//! everything that the pool holds. If a raw MIDI buffer is full, the kernel drops bytes without
//! reporting an error. So before it writes, this backend finds out who will receive the events and
//! how much free space each receiver has. It writes only what fits, and answers
//! [`StopReason::Full`](crate::StopReason::Full) for the rest, which the output keeps queued. A
//! receiver that accepts nothing for a second is excluded until it recovers, so that it cannot
//! block the others, and what it misses is reported as lost.
//!
//! # The path of a send
//!
//! 1. The output passes a batch of pieces to its [`writer::AlsaWriter`].
//! 2. The writer asks its [`flow_control::AlsaFlowControl`] how many of them may be written. That
//!    type tracks the port's subscribers, each as a [`receiver::AlsaReceiver`].
//! 3. Each receiver reserves space. For a program, [`credit`] reserves cells in its pool. For
//!    hardware, a [`device::AlsaDevice`] reserves bytes: [`level_tracker`] estimates the free space
//!    in its buffer, and [`arbiter`] stops two of our outputs from mixing their messages.
//! 4. The writer encodes the pieces with [`event`], and writes them in one system call. Messages
//!    for a cable are first joined into fewer events by [`coalesce`].
//! 5. The flow control records what was written, and releases the reservations.
//!
//! Short messages to a single receiver take fast paths in the writer, which make the same
//! reservations with less bookkeeping.
//!
//! # The path of a delivery
//!
//! 1. The kernel stamps an event with the time of a [`timestamp_queue`], and puts it into the pool
//!    of one of our clients.
//! 2. The [`poller`](crate::poller) thread wakes up and calls that client's [`reader::AlsaReader`].
//! 3. The reader decodes the event with [`event`], and passes it to the [`Sink`] of its port.
//! 4. The reader also reports lost input. The kernel says when a pool has overflowed, and
//!    [`overruns`] detects when a device's input buffer has.
//!
//! # Ports and clients
//!
//! [`Alsa`] opens ports, and puts many of them on one [`client::AlsaClient`]. A further client, the
//! *observer*, carries no MIDI. It serves [`listing`], [`hotplug`] and the checks of connections.
//! The system is reached through [`sequencer`] (alsa-lib), [`kernel`] (direct system calls),
//! [`card`] (sysfs) and [`raw_midi`] (procfs).

mod arbiter;
mod card;
mod client;
mod coalesce;
mod credit;
mod device;
mod event;
pub(crate) mod flow_control;
mod hotplug;
pub(crate) mod kernel;
mod level_tracker;
pub(crate) mod listing;
mod overruns;
mod raw_midi;
mod reader;
mod receiver;
pub(crate) mod sequencer;
mod timestamp_queue;
mod waiters;
mod writer;

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::{Arc, Weak};

use alsa::seq::PortCap;
use parking_lot::Mutex;

use self::client::{AlsaClient, AlsaPort};
use self::kernel::{SeqAddress, SeqClientInfo};
use self::sequencer::{MAX_NAME, Sequencer};
use crate::error::{Error, Result};
use crate::port_info::{Direction, PortInfo};
use crate::{
    Backend, BackendKind, BackendOptions, HotplugMonitor, OpenRequest, OpenedPort, OutputEvents,
    PortChanges, ResolvedTarget, Sink, WireFormat, Writer,
};

/// The kernel allows 254 ports on a client, but all the inputs of a client share one pool.
const PORTS_PER_CLIENT: usize = 100;
const OBSERVER_NAME: &str = "midiio watch";

/// Held while this process creates a sequencer port.
///
/// midir does not reveal the address of a port that it creates. The `midir` backend finds it by
/// comparing our ports before and after, which works only if no other port appears meanwhile.
pub(crate) static CREATING_PORT: Mutex<()> = Mutex::new(());

pub const KIND: BackendKind = BackendKind {
    make: |changes, _| Box::new(Alsa::new(changes)),
    default_options: BackendOptions::None,
};

/// The ALSA backend.
///
/// It opens sequencer clients on demand and holds only weak references to them, so a client closes
/// when its last user does.
pub struct Alsa {
    changes: Arc<dyn PortChanges>,
    clients: Mutex<Vec<(AlsaClientKey, Weak<AlsaClient>)>>,
    observer: Mutex<Weak<Sequencer>>,
}

/// Ports with equal keys may share a client.
#[derive(PartialEq, Eq)]
struct AlsaClientKey {
    name: String,
    direction: Direction,
    wire_format: WireFormat,
    /// Connecting to a device blocks the client for many milliseconds. Each sound card has its own
    /// clients, so that traffic to other devices is not delayed.
    card: Option<i32>,
}

impl Alsa {
    pub fn new(changes: Arc<dyn PortChanges>) -> Self {
        Self { changes, clients: Mutex::default(), observer: Mutex::default() }
    }

    /// Returns the client that is used for queries and announcements, and opens it if necessary.
    pub fn observer(&self) -> Result<Arc<Sequencer>> {
        let mut shared = self.observer.lock();
        if let Some(observer) = shared.upgrade() {
            return Ok(observer);
        }
        let observer = Sequencer::open(OBSERVER_NAME)?;
        *shared = Arc::downgrade(&observer);
        Ok(observer)
    }

    /// Returns a client with this key that can take another port, and opens one if necessary.
    fn client_for(&self, key: AlsaClientKey) -> Result<Arc<AlsaClient>> {
        let mut clients = self.clients.lock();
        clients.retain(|(_, client)| client.strong_count() > 0);
        for (other_key, client) in clients.iter() {
            // Each port holds one strong reference to its client.
            if *other_key == key
                && client.strong_count() < PORTS_PER_CLIENT
                && let Some(client) = client.upgrade()
            {
                return Ok(client);
            }
        }
        let client = AlsaClient::open(&key.name, key.direction, key.wire_format)?;
        clients.push((key, Arc::downgrade(&client)));
        Ok(client)
    }

    /// Opens an input if there is a sink, and otherwise an output.
    fn open_port(
        &self,
        request: OpenRequest,
        sink: Option<Arc<dyn Sink>>,
    ) -> Result<(AlsaPort, PortInfo)> {
        let key = AlsaClientKey {
            name: request.client.into(),
            direction: if sink.is_some() { Direction::Input } else { Direction::Output },
            wire_format: request.wire_format,
            card: None,
        };
        match request.target {
            ResolvedTarget::Virtual(name) => self.open_virtual(key, name, sink),
            ResolvedTarget::Link(info) => self.open_link(key, info, sink),
        }
    }

    /// Creates a port that other programs can connect to.
    fn open_virtual(
        &self,
        key: AlsaClientKey,
        name: &str,
        sink: Option<Arc<dyn Sink>>,
    ) -> Result<(AlsaPort, PortInfo)> {
        // Our input is an output to everyone else, and the reverse.
        let listed_as = key.direction.opposite();
        let capability = listing::public_capability(listed_as);
        let port = self.client_for(key)?.create_port(name, capability, sink)?;
        let info = listing::describe(port.client.sequencer.as_fd(), port.address, listed_as)?;
        Ok((port, info))
    }

    /// Creates a private port, and connects it to the existing port that `listed` describes.
    fn open_link(
        &self,
        key: AlsaClientKey,
        listed: &PortInfo,
        sink: Option<Arc<dyn Sink>>,
    ) -> Result<(AlsaPort, PortInfo)> {
        let direction = key.direction;
        let peer = listing::address(&listed.id).ok_or(Error::Disconnected)?;
        let observer = self.observer()?;
        let peer_client =
            SeqClientInfo::get(observer.as_fd(), peer.client).map_err(listing::query_failed)?;
        // Other programs don't list a port that they have no right to subscribe to.
        let capability = listing::public_capability(direction.opposite())
            - PortCap::SUBS_READ
            - PortCap::SUBS_WRITE;
        let client = self.client_for(AlsaClientKey { card: peer_client.card(), ..key })?;
        let mut port = client.create_port(&listed.link_name(MAX_NAME), capability, sink)?;
        port.connect(direction, peer, Arc::clone(&observer))?;
        // The kernel may have given the address to another device since the port was listed.
        let connected = listing::describe(observer.as_fd(), peer, direction)?;
        if connected == *listed { Ok((port, connected)) } else { Err(Error::Disconnected) }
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

    fn open_input(&self, request: OpenRequest, sink: Arc<dyn Sink>) -> Result<OpenedPort> {
        let (port, info) = self.open_port(request, Some(sink))?;
        Ok(OpenedPort { info, connection: Box::new(port) })
    }

    fn open_output(
        &self,
        request: OpenRequest,
        output: Arc<dyn OutputEvents>,
    ) -> Result<(OpenedPort, Box<dyn Writer>)> {
        let (port, info) = self.open_port(request, None)?;
        let writer = writer::AlsaWriter::new(
            Arc::clone(&port.client.sequencer),
            port.address,
            target(request.target),
            request.wire_format,
            output,
        );
        Ok((OpenedPort { info, connection: Box::new(port) }, Box::new(writer)))
    }

    fn carries_packets(&self) -> bool {
        true
    }

    fn monitor_hotplug(&self) -> Result<Box<dyn HotplugMonitor>> {
        Ok(Box::new(hotplug::AlsaMonitor::start(self.observer()?, Arc::clone(&self.changes))?))
    }
}

/// Returns the address that a port connects to, or `None` for a virtual port.
pub(crate) fn target(resolved: &ResolvedTarget) -> Option<SeqAddress> {
    match resolved {
        ResolvedTarget::Virtual(_) => None,
        ResolvedTarget::Link(info) => listing::address(&info.id),
    }
}

/// Whether our port `own`, an input or an output, is still subscribed to `peer`.
pub(crate) fn is_connected(
    fd: BorrowedFd,
    own: SeqAddress,
    direction: Direction,
    peer: SeqAddress,
) -> bool {
    let peers = match direction {
        Direction::Input => kernel::writers(fd, own),
        Direction::Output => kernel::readers(fd, own),
    };
    match peers {
        Ok(peers) => peers.contains(&peer),
        // A failed query does not prove that the peer has gone.
        Err(_) => true,
    }
}
