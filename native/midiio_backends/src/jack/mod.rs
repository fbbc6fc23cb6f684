//! JACK and PipeWire. The library is loaded when it is first needed.

mod callbacks;
mod client;
mod dialect;
mod dropouts;
mod library;
mod naming;
mod notifier;
mod pipewire;
mod process;
mod reader;
mod ring;
mod server;
mod signals;
mod writer;

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use jack::{Client, MidiIn, MidiOut, Port, PortFlags, PortSpec};

use self::client::JackClient;
use self::library::midi_ports;
use self::naming::Uuid;
use self::process::{Inlet, Shared};
use self::reader::Reading;
use crate::error::{Error, Result};
use crate::port_info::{Direction, PortInfo, cut};
use crate::{
    Announcer, Backend, Changes, Connection, Endpoint, Kind, Opened, Report, Request, Sink, Writer,
};

/// With the client's name and a twin's number, it stays within the 256 bytes that can be connected.
const MAX_PORT_NAME: usize = 180;
const INPUT_RING: usize = 512 << 10;
const OUTPUT_RING: usize = 48 << 10;
/// JACK's names are unique. A number after this mark makes ours so, and is not part of the name.
const TWIN_MARK: &str = " ~";

pub const KIND: Kind = Kind { make: |changes| Box::new(Jack::new(changes)), options: &[] };

pub struct Jack;

struct OwnPort {
    client: Arc<JackClient>,
    shared: Arc<Shared>,
    /// In its own client.
    name: String,
    is_link: bool,
    /// Of a port that PipeWire lists.
    uuid: Option<Uuid>,
}

impl Jack {
    pub fn new(changes: Arc<dyn Changes>) -> Self {
        library::announce_to(changes);
        Self
    }

    fn open<S: PortSpec + Default>(
        &self,
        endpoint: &Endpoint,
        client: &str,
        reading: Option<Reading>,
        slot: impl FnOnce(Port<S>) -> process::PortEnd,
    ) -> Result<(OwnPort, PortInfo)> {
        let direction = if reading.is_some() { Direction::Input } else { Direction::Output };
        let (client, shared) = (server::client(client)?, Arc::default());
        let name = match endpoint {
            Endpoint::Virtual(name) => cut(name, MAX_PORT_NAME).to_owned(),
            Endpoint::Link(info) => info.link_name(MAX_PORT_NAME),
        };
        let mut full_name = String::new();
        let register = |jack: &Client| {
            let twins = (2..).map(|number| format!("{name}{TWIN_MARK}{number}"));
            let mut names = std::iter::once(name.clone()).chain(twins);
            let name = names
                .find(|name| jack.port_by_name(&format!("{}:{name}", jack.name())).is_none())
                .unwrap_or_default();
            full_name = format!("{}:{name}", jack.name());
            jack.register_port(&name, S::default())
                .map(slot)
                .map_err(|error| library::failed("create a port", &error))
        };
        client.add(register, &shared, reading)?;
        let is_link = matches!(endpoint, Endpoint::Link(_));
        let mut port = OwnPort { client, shared, name: full_name, is_link, uuid: None };
        // A new port's buffer holds old events until its first period.
        port.await_period()?;
        let info = match endpoint {
            Endpoint::Virtual(_) => {
                port.uuid = Uuid::of(&port.client, &port.name);
                let id = port.await_listing().unwrap_or_else(|| port.name.clone());
                describe(id, direction.opposite(), false)
            }
            Endpoint::Link(info) => {
                port.connect(&info.id, direction)?;
                info.clone()
            }
        };
        Ok((port, info))
    }
}

fn describe(id: String, direction: Direction, hardware: bool) -> PortInfo {
    let (client, port) = id.split_once(':').unwrap_or(("", &id));
    let numbered = |(_, number): &(&str, &str)| number.parse::<u32>().is_ok();
    let port = port.rsplit_once(TWIN_MARK).filter(numbered).map_or(port, |(name, _)| name);
    PortInfo::new(id.clone(), direction, Some(hardware), client, port)
}

impl Backend for Jack {
    fn list(&self, direction: Direction) -> Result<Vec<PortInfo>> {
        let side =
            if direction == Direction::Input { PortFlags::IS_OUTPUT } else { PortFlags::IS_INPUT };
        let (all, physical) = server::ask(|jack| {
            (midi_ports(jack, side), midi_ports(jack, side | PortFlags::IS_PHYSICAL))
        })?;
        let described = all
            .into_iter()
            .map(|id| (physical.contains(&id), id))
            .map(|(hardware, id)| describe(id, direction, hardware));
        Ok(described.filter(|info| !info.is_link()).collect())
    }

    fn open_input(&self, request: Request, input: Arc<dyn Sink>) -> Result<Opened> {
        let Request { endpoint, client, .. } = request;
        let (ring, received) = ring::new(INPUT_RING);
        let slot = |port: Port<MidiIn>| process::PortEnd::Input { port, inlet: Inlet::new(ring) };
        let (port, info) =
            self.open(endpoint, client, Some(Reading::new(received, input)), slot)?;
        Ok(Opened { info, connection: Box::new(port) })
    }

    fn open_output(
        &self,
        request: Request,
        _: Arc<dyn Report>,
    ) -> Result<(Opened, Box<dyn Writer>)> {
        let Request { endpoint, client, .. } = request;
        let (to_send, ring) = ring::new(OUTPUT_RING);
        let (_running, dialect) = (server::client(client)?, server::dialect()?);
        let slot =
            |port: Port<MidiOut>| process::PortEnd::Output { port, ring, dialect, written: 0 };
        let (port, info) = self.open(endpoint, client, None, slot)?;
        let writer = writer::JackWriter::new(to_send, Arc::clone(&port.shared), dialect, &info);
        Ok((Opened { info, connection: Box::new(port) }, Box::new(writer)))
    }

    /// Changes are announced while any client runs.
    fn announce(&self) -> Result<Box<dyn Announcer>> {
        Ok(Box::new(server::running(None).map_or_else(|| server::client("midiio"), Ok)?))
    }
}

impl Announcer for Arc<JackClient> {
    fn is_alive(&self) -> bool {
        JackClient::is_alive(self)
    }

    fn polling(&self) -> Option<Duration> {
        pipewire::is_loaded().then_some(pipewire::POLLING)
    }
}

impl OwnPort {
    fn connections(&self) -> usize {
        let connections = |jack: &Client| jack.port_by_name(&self.name)?.connected_count().ok();
        self.client.with(connections).ok().flatten().unwrap_or(0)
    }

    fn connect(&self, id: &str, direction: Direction) -> Result<()> {
        let gone = || Error::OpenFailed(format!("JACK no longer has the port {id}"));
        let peer = naming::name_in(&self.client, id).ok_or_else(gone)?;
        let (from, to) =
            if direction == Direction::Input { (&peer, &self.name) } else { (&self.name, &peer) };
        let connect = || self.client.with(|jack| jack.connect_ports_by_name(from, to));
        connect()?.map_err(|error| library::failed("connect", &error))?;
        // A connection carries events only from the next period on.
        self.wait_until(|| self.connections() > 0)?;
        if pipewire::is_loaded() {
            // It lists a link before both ends have buffers, and doesn't tell when they have.
            // Asking again is refused, but is a round trip, and each lets the link take a step.
            for _ in 0..pipewire::LINK_STEPS {
                let _refused = connect()?;
                std::thread::sleep(pipewire::LINK_STEP_TIME);
            }
            for _ in 0..pipewire::LINK_PERIODS {
                self.await_period()?;
                let _refused = connect()?;
            }
        }
        Ok(())
    }

    fn await_period(&self) -> Result<()> {
        self.shared.started.store(false, SeqCst);
        self.wait_until(|| self.shared.started.load(SeqCst))
    }

    fn await_listing(&self) -> Option<String> {
        self.uuid?.await_id(&self.client)
    }

    fn note_pipewire_peers(&self) {
        let peers =
            |jack: &Client| jack.port_by_name(&self.name).map(|port| port.get_connections());
        let peers = self.client.with(peers).ok().flatten().unwrap_or_default();
        let client = |id: &str| id.split(':').next().map(str::to_owned);
        let bridged = peers.iter().any(|peer| peer.starts_with(pipewire::BRIDGE));
        self.shared.bridged.store(bridged, SeqCst);
        let foreign = peers.iter().any(|peer| client(peer) != client(&self.name));
        self.shared.foreign.fetch_or(foreign, SeqCst);
    }

    fn wait_until(&self, done: impl FnMut() -> bool) -> Result<()> {
        let hung = || Error::OpenFailed("the JACK server does not run its periods".into());
        self.client.wait_until(done).then_some(()).ok_or_else(hung)
    }
}

impl Connection for OwnPort {
    fn is_alive(&self) -> bool {
        let connections = self.connections();
        self.shared.mixed.store(connections > 1, SeqCst);
        if pipewire::is_loaded() {
            self.note_pipewire_peers();
        }
        let alive = JackClient::is_alive(&self.client) && (!self.is_link || connections > 0);
        if !alive {
            self.client.catch_up();
        }
        alive
    }
}

impl Drop for OwnPort {
    fn drop(&mut self) {
        self.client.remove(&self.shared);
        self.await_listing();
    }
}
