//! Opens, connects, checks and closes one JACK port of ours.
//!
//! These steps wait for the server, so they run on threads that may block. The port's events take
//! another path, through [`super::process`].

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use jack::{Client, Port, PortSpec};

use super::client::JackClient;
use super::naming::{self, PipeWirePortUuid};
use super::process::{JackPortIo, JackPortState};
use super::reader::JackInputReader;
use super::{graph, ids, library, pipewire, server};
use crate::error::{Error, Result};
use crate::port_info::{Direction, PortInfo, truncate_name};
use crate::{Connection, ResolvedTarget};

/// JACK can connect full names of up to 256 bytes. This limit leaves space for the client's name
/// and a duplicate's number.
const MAX_PORT_NAME: usize = 180;
/// JACK requires unique names, so a duplicate gets this separator and a number. Listings hide both.
const DUPLICATE_SEPARATOR: &str = " ~";

/// The round trips that we make for a new PipeWire connection. It needs far fewer.
const SETTLE_ROUND_TRIPS: usize = 12;
/// The time that the client at the other end gets for its part of each round trip.
const SETTLE_PAUSE: Duration = Duration::from_millis(2);
/// The periods that PipeWire's graph gets to take in a new connection. The number includes a margin
/// for periods that a busy machine misses.
const SETTLE_PERIODS: usize = 6;

/// An open input or output. It keeps its client running, and dropping it unregisters the port.
pub struct JackPort {
    client: Arc<JackClient>,
    state: Arc<JackPortState>,
    /// The port's `client:port` name, as its own client knows it.
    full_name: String,
    is_link: bool,
    /// Only a virtual port on PipeWire has this. It identifies the port to the listing client.
    uuid: Option<PipeWirePortUuid>,
}

impl JackPort {
    /// Registers a port, and returns once it can carry events.
    ///
    /// The port is an input if it has a `reader`. `make_io` wraps the registered port for the
    /// process callback.
    pub fn open<S: PortSpec + Default>(
        target: &ResolvedTarget,
        client_name: &str,
        reader: Option<JackInputReader>,
        make_io: impl FnOnce(Port<S>) -> JackPortIo,
    ) -> Result<(Self, PortInfo)> {
        let direction = if reader.is_some() { Direction::Input } else { Direction::Output };
        let client = server::client(client_name)?;
        let state = Arc::default();
        let name = match target {
            ResolvedTarget::Virtual(name) => truncate_name(name, MAX_PORT_NAME).to_owned(),
            ResolvedTarget::Link(info) => info.link_name(MAX_PORT_NAME),
        };
        let mut full_name = String::new();
        let register = |jack: &Client| {
            let name = unused_name(jack, &name);
            full_name = format!("{}:{name}", jack.name());
            jack.register_port(&name, S::default())
                .map(make_io)
                .map_err(|error| library::open_failed("create a port", &error))
        };
        client.add_port(register, &state, reader)?;
        let is_link = matches!(target, ResolvedTarget::Link(_));
        let mut port = Self { client, state, full_name, is_link, uuid: None };
        // A new port's buffer holds stale events until its first period.
        port.wait_for_period()?;
        let info = match target {
            ResolvedTarget::Virtual(_) => {
                port.uuid = PipeWirePortUuid::of(&port.client, &port.own_id());
                let id = port.wait_for_listing().unwrap_or_else(|| port.own_id());
                describe(id, direction.opposite(), false)
            }
            ResolvedTarget::Link(info) => {
                port.connect(&info.id, direction)?;
                info.clone()
            }
        };
        Ok((port, info))
    }

    pub fn state(&self) -> Arc<JackPortState> {
        Arc::clone(&self.state)
    }

    /// The port's id, as its own client would list it.
    fn own_id(&self) -> String {
        ids::from_name(self.full_name.as_bytes())
    }

    /// Connects this port to the listed port `id`, and waits until the connection carries events.
    fn connect(&self, id: &str, direction: Direction) -> Result<()> {
        let Some(peer) = naming::name_in_client(&self.client, id) else {
            return Err(Error::OpenFailed(format!("JACK no longer has the port {id}")));
        };
        let (from, to) = match direction {
            Direction::Input => (peer, self.own_id()),
            Direction::Output => (self.own_id(), peer),
        };
        let connect = || self.client.with(|jack| ids::connect(jack, &from, &to));
        if !connect()? {
            return Err(Error::OpenFailed(format!("JACK could not connect {from} to {to}")));
        }
        // A connection carries events only from the next period on.
        self.wait_until(|| self.connection_count() > 0)?;
        if pipewire::is_loaded() {
            // PipeWire lists a connection before both ends have buffers, and never says when they
            // have. It refuses a repeated request, but each request is a round trip to the server,
            // which lets the setup advance by a step.
            for _ in 0..SETTLE_ROUND_TRIPS {
                let _refused = connect()?;
                std::thread::sleep(SETTLE_PAUSE);
            }
            for _ in 0..SETTLE_PERIODS {
                self.wait_for_period()?;
                let _refused = connect()?;
            }
        }
        Ok(())
    }

    fn connection_count(&self) -> usize {
        self.client.with(|jack| graph::connection_count(jack, &self.own_id())).unwrap_or(0)
    }

    /// Records what the writer and the process callback need to know about the connected ports.
    fn refresh_pipewire_peers(&self) {
        let own_id = self.own_id();
        let peers = self.client.with(|jack| graph::peers(jack, &own_id)).unwrap_or_default();
        let is_bridged = peers.iter().any(|peer| peer.starts_with(pipewire::BRIDGE_CLIENT));
        self.state.is_bridged.store(is_bridged, SeqCst);
        let own_client = own_id.split(':').next();
        let has_foreign_peer = peers.iter().any(|peer| peer.split(':').next() != own_client);
        self.state.had_foreign_peer.fetch_or(has_foreign_peer, SeqCst);
    }

    /// Waits until the process callback has next handled this port.
    fn wait_for_period(&self) -> Result<()> {
        self.state.was_processed.store(false, SeqCst);
        self.wait_until(|| self.state.was_processed.load(SeqCst))
    }

    /// On PipeWire, waits until listings show that this virtual port has appeared or gone. Returns
    /// the port's id if another client does the listing.
    fn wait_for_listing(&self) -> Option<String> {
        self.uuid?.wait_for_listed_id(&self.client)
    }

    fn wait_until(&self, is_done: impl FnMut() -> bool) -> Result<()> {
        if self.client.wait_until(is_done) { Ok(()) } else { Err(library::server_stalled()) }
    }
}

impl Connection for JackPort {
    /// This is called whenever ports may have changed, so it also refreshes the facts about peers.
    fn is_alive(&self) -> bool {
        let connections = self.connection_count();
        self.state.has_several_peers.store(connections > 1, SeqCst);
        if pipewire::is_loaded() {
            self.refresh_pipewire_peers();
        }
        let is_alive = self.client.is_alive() && (!self.is_link || connections > 0);
        if !is_alive {
            // An input must deliver what it has received before it is reported as disconnected.
            self.client.flush_inputs();
        }
        is_alive
    }
}

impl Drop for JackPort {
    fn drop(&mut self) {
        self.client.remove_port(&self.state);
        self.wait_for_listing();
    }
}

/// Describes the port with this id, which has the form `client:port`.
pub fn describe(id: String, direction: Direction, is_hardware: bool) -> PortInfo {
    let (client, port) = id.split_once(':').unwrap_or(("", &id));
    let port = match port.rsplit_once(DUPLICATE_SEPARATOR) {
        Some((name, number)) if number.parse::<u32>().is_ok() => name,
        _ => port,
    };
    PortInfo::new(id.clone(), direction, Some(is_hardware), client, port)
}

/// Returns `name`, with a duplicate's number if the client already has a port of that name.
fn unused_name(jack: &Client, name: &str) -> String {
    let mut candidate = name.to_owned();
    let mut number = 1;
    let id = |name: &str| ids::from_name(format!("{}:{name}", jack.name()).as_bytes());
    while graph::has_port(jack, &id(&candidate)) {
        number += 1;
        candidate = format!("{name}{DUPLICATE_SEPARATOR}{number}");
    }
    candidate
}
