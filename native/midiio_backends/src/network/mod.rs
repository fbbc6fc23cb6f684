//! What the two network backends share: sockets, the driver of a state machine, and discovery.
//!
//! The protocols themselves are in [`midiio_network`], which also defines peer, session, caller,
//! listener and endpoint. A virtual port is a listener, and a link is a caller.
//!
//! - A [`NetworkProtocol`] is the table of all that differs between the two backends.
//! - Its [`Directory`] holds the listeners and callers of the whole process, so that an input and
//!   an output can share one.
//! - An [`EndpointDriver`](driver::EndpointDriver) runs one endpoint on its sockets. A sender's
//!   thread transmits directly. Receiving and timers run on one thread for all endpoints, which
//!   exists only while there are any.
//! - [`discovery`] finds and advertises listeners with mDNS. Nothing there runs unless the backend
//!   was made with a [`Discovery`] other than `Off`.
//!
//! Making a backend and listing its ports open no socket, unless discovery is on.

mod address;
mod arbiter;
mod directory;
mod discovery;
mod driver;
mod local_address;
mod packing;
mod sockets;
mod task;
mod thread;
mod writer;

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use midiio_network::{AllowList, Endpoint};

pub(crate) use self::directory::Directory;
use self::directory::NetworkConnection;
use self::discovery::Discoverer;
use self::driver::PortCallbacks;
use self::writer::NetworkWriter;
use crate::{
    Backend, Direction, Discovery, Error, HotplugMonitor, NetworkOptions, OpenRequest, OpenedPort,
    OutputEvents, PortChanges, PortInfo, ResolvedTarget, Result, Sink, WireFormat, Writer,
};

type MadeEndpoint = Result<Box<dyn Endpoint>>;

/// Describes one protocol to the shared code.
pub(crate) struct NetworkProtocol {
    /// The form of the pieces that its endpoints send.
    pub wire_format: WireFormat,
    /// Whether an endpoint also uses the UDP port above its own.
    pub has_data_port: bool,
    /// The most bytes of a SysEx that are sent at once.
    pub max_sysex_piece: usize,
    pub service_type: &'static str,
    /// The property of an advertisement that holds the peer's name, if that is not the service's.
    pub name_property: Option<&'static str>,
    /// The properties with which a listener is advertised.
    pub properties: fn(&EndpointSettings) -> Vec<(&'static str, String)>,
    pub listener: fn(&EndpointSettings, AllowList) -> MadeEndpoint,
    /// Makes a caller that invites this address, and gives up after this time.
    pub caller: fn(&EndpointSettings, SocketAddr, Duration) -> MadeEndpoint,
    pub directory: Directory,
}

/// What an endpoint is made from.
pub(crate) struct EndpointSettings<'a> {
    /// The name that its peers see.
    pub name: &'a str,
    pub options: &'a NetworkOptions,
}

/// Random bytes from the operating system.
pub(crate) fn random_bytes<const N: usize>() -> Result<[u8; N]> {
    let mut bytes = [0; N];
    match getrandom::fill(&mut bytes) {
        Ok(()) => Ok(bytes),
        Err(error) => Err(Error::OpenFailed(format!("no random numbers are available: {error}"))),
    }
}

fn network_options(request: OpenRequest<'_>) -> &NetworkOptions {
    static DEFAULT: NetworkOptions = NetworkOptions::DEFAULT;
    request.options.network().unwrap_or(&DEFAULT)
}

/// The backend of one protocol, with one setting of discovery.
pub(crate) struct NetworkBackend {
    protocol: &'static NetworkProtocol,
    discoverer: Discoverer,
}

/// This monitor does nothing, because the directory and the discoverer report their own changes.
struct NetworkMonitor;

impl HotplugMonitor for NetworkMonitor {}

impl NetworkBackend {
    pub fn new(
        protocol: &'static NetworkProtocol,
        changes: Arc<dyn PortChanges>,
        discovery: &Discovery,
    ) -> Self {
        protocol.directory.subscribe(&changes);
        Self { protocol, discoverer: Discoverer::new(protocol, discovery.clone(), changes) }
    }

    fn connect(
        &self,
        request: OpenRequest,
        callbacks: PortCallbacks,
    ) -> Result<(PortInfo, NetworkConnection)> {
        let options = network_options(request);
        match request.target {
            ResolvedTarget::Virtual(name) => {
                // Others send to a virtual input, so it is listed as an output, and vice versa.
                let direction = callbacks.direction().opposite();
                let mut info =
                    PortInfo::new(String::new(), direction, Some(false), request.client, name);
                info.midi2 = request.wire_format == WireFormat::Packets;
                directory::listen(self.protocol, info, options, &self.discoverer, callbacks)
            }
            ResolvedTarget::Link(info) => {
                let settings = EndpointSettings { name: request.client, options };
                let addresses = self.addresses_of(&info.id)?;
                let connection = directory::call(self.protocol, &addresses, &settings, callbacks)?;
                Ok((info.clone(), connection))
            }
        }
    }

    /// The addresses at which the port with this id may answer, the likeliest first.
    fn addresses_of(&self, id: &str) -> Result<Vec<SocketAddr>> {
        if let Some(udp_port) = self.protocol.directory.udp_port_of(id) {
            return Ok(vec![(Ipv4Addr::LOCALHOST, udp_port).into()]);
        }
        let peers = self.discoverer.peers()?;
        if let Some(peer) = peers.iter().find(|peer| peer.id == id) {
            return Ok(peer.addresses.clone());
        }
        let (host, udp_port) = address::split(id).ok_or(Error::Disconnected)?;
        match peers.iter().find(|peer| peer.is_on_host(host)) {
            Some(peer) => Ok(address::with_port(&peer.addresses, udp_port)),
            None => address::resolve(host, udp_port),
        }
    }

    fn remote_port(&self, id: &str, name: &str, direction: Direction) -> PortInfo {
        let info = PortInfo::new(id.into(), direction, None, "", name);
        PortInfo { midi2: self.carries_packets(), ..info }
    }
}

impl Backend for NetworkBackend {
    fn list(&self, direction: Direction) -> Result<Vec<PortInfo>> {
        let peers = self.discoverer.peers()?;
        let mut ports = self.protocol.directory.listed_ports();
        ports.retain(|port| port.direction == direction);
        ports.extend(peers.iter().map(|peer| self.remote_port(&peer.id, &peer.name, direction)));
        Ok(ports)
    }

    fn open_input(&self, request: OpenRequest, sink: Arc<dyn Sink>) -> Result<OpenedPort> {
        let (info, connection) = self.connect(request, PortCallbacks::Input(sink))?;
        Ok(OpenedPort { info, connection: Box::new(connection) })
    }

    fn open_output(
        &self,
        request: OpenRequest,
        events: Arc<dyn OutputEvents>,
    ) -> Result<(OpenedPort, Box<dyn Writer>)> {
        let (info, connection) = self.connect(request, PortCallbacks::Output(events))?;
        let writer = NetworkWriter::new(&connection, request.wire_format, network_options(request));
        Ok((OpenedPort { info, connection: Box::new(connection) }, Box::new(writer)))
    }

    fn monitor_hotplug(&self) -> Result<Box<dyn HotplugMonitor>> {
        Ok(Box::new(NetworkMonitor))
    }

    /// The path of a network port is its address. A listener's name can look like one, as
    /// `Rig:2` does, and the listener is then meant.
    fn at_path(&self, path: &str, direction: Direction) -> Option<PortInfo> {
        address::split(path)?;
        let listed = self.protocol.directory.listed_ports();
        let is_listener = listed.iter().any(|port| port.port == path || port.full_name() == path);
        (!is_listener).then(|| self.remote_port(path, path, direction))
    }

    fn carries_packets(&self) -> bool {
        self.protocol.wire_format == WireFormat::Packets
    }
}
