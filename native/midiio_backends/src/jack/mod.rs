//! The backend for JACK, and for PipeWire through its implementation of libjack.
//!
//! A JACK server moves data in *periods* of a fixed number of audio frames. Once in each period it
//! calls every client's *process callback* on a real-time thread, and only that callback may touch
//! the buffers of the client's ports. The callback must not lock or allocate, so each port
//! exchanges its events with the rest of midiio through a lock-free ring.
//!
//! ```text
//! output:  JackWriter --ring--> JackProcessor --> JACK
//! input:   JACK --> JackProcessor --ring--> JackInputReader --> Sink
//! ```
//!
//! All ports with the same client name share one [`JackClient`]. Besides libjack's own threads,
//! each client has a *dispatcher thread*, which runs its input readers and reports changes of the
//! server's ports. A port is either virtual, or a *link*: an unlisted port of ours that exists only
//! to be connected to the port that the user asked for.
//!
//! # Clients and ports
//!
//! - [`server`] loads libjack on first use, opens clients, and keeps the list of them.
//! - [`library`] holds the process-wide state and helpers that all clients share.
//! - [`client`] adds ports to a running client, removes them, and closes the client.
//! - [`callbacks`] registers the C callbacks and activates the client.
//! - [`port`] opens, connects, checks and closes one port.
//! - [`graph`] lists the server's ports and their connections.
//! - [`ids`] gives a port an id from which its name can be recovered, even if that is not UTF-8.
//!
//! # Events
//!
//! - [`writer`] puts an output's events into its [`ring`].
//! - [`process`] is the process callback, which moves events between the rings and JACK.
//! - [`dispatcher`] is the dispatcher thread, on which [`reader`] empties each input's ring.
//!
//! # Differences between servers
//!
//! - [`dialect`] says how much each kind of server carries in a period, and how it wants SysEx.
//! - [`unregister`] avoids a use-after-free in JACK 2's library.
//! - [`pipewire`] detects PipeWire, and knows the limits of its bridge to ALSA.
//! - [`loop_lock`] keeps PipeWire's library from reusing the records that a query is reading.
//! - [`repairs`] prevents a double free and a false shutdown in PipeWire 0.3.65's library.
//! - [`probe`] finds out by experiment which dialect a PipeWire server has.
//! - [`properties`] configures PipeWire's clients through the environment.
//! - [`naming`] translates port names between PipeWire's clients, which may disagree on them.
//! - [`dropouts`] detects the periods that PipeWire loses.

mod callbacks;
mod client;
mod dialect;
mod dispatcher;
mod dropouts;
mod graph;
mod ids;
mod library;
mod loop_lock;
mod naming;
mod pipewire;
mod port;
mod probe;
mod process;
mod properties;
mod reader;
mod repairs;
mod ring;
mod server;
mod unregister;
mod writer;

use std::sync::Arc;
use std::time::Duration;

use jack::{MidiIn, MidiOut, Port, PortFlags};

use self::client::JackClient;
use self::graph::midi_ports;
use self::port::JackPort;
use self::process::{JackInputIo, JackOutputIo, JackPortIo};
use self::reader::JackInputReader;
use self::writer::JackWriter;
use crate::error::Result;
use crate::port_info::{Direction, PortInfo};
use crate::{
    Backend, BackendKind, BackendOptions, HotplugMonitor, OpenRequest, OpenedPort, OutputEvents,
    PortChanges, Sink, Writer,
};

const INPUT_RING_BYTES: usize = 512 << 10;
const OUTPUT_RING_BYTES: usize = 48 << 10;

pub const KIND: BackendKind = BackendKind {
    make: |changes, _| Box::new(JackBackend::new(changes)),
    default_options: BackendOptions::None,
};

/// The backend has no state of its own, because clients belong to the process. See [`server`].
pub struct JackBackend;

impl JackBackend {
    pub fn new(changes: Arc<dyn PortChanges>) -> Self {
        library::init(changes);
        Self
    }
}

impl Backend for JackBackend {
    fn list(&self, direction: Direction) -> Result<Vec<PortInfo>> {
        // JACK's flags take the port's point of view, so we receive from its outputs.
        let flags = match direction {
            Direction::Input => PortFlags::IS_OUTPUT,
            Direction::Output => PortFlags::IS_INPUT,
        };
        let (all, physical) = server::query(|jack| {
            (midi_ports(jack, flags), midi_ports(jack, flags | PortFlags::IS_PHYSICAL))
        })?;
        let described = all.into_iter().map(|id| {
            let is_hardware = physical.contains(&id);
            port::describe(id, direction, is_hardware)
        });
        Ok(described.filter(|info| !info.is_link()).collect())
    }

    fn open_input(&self, request: OpenRequest, input: Arc<dyn Sink>) -> Result<OpenedPort> {
        let OpenRequest { target, client: client_name, .. } = request;
        let (producer, consumer) = ring::new(INPUT_RING_BYTES);
        let reader = JackInputReader::new(consumer, input);
        let make_io = |port: Port<MidiIn>| JackPortIo::Input(JackInputIo::new(port, producer));
        let (port, info) = JackPort::open(target, client_name, Some(reader), make_io)?;
        Ok(OpenedPort { info, connection: Box::new(port) })
    }

    fn open_output(
        &self,
        request: OpenRequest,
        _: Arc<dyn OutputEvents>,
    ) -> Result<(OpenedPort, Box<dyn Writer>)> {
        let OpenRequest { target, client: client_name, .. } = request;
        let (producer, consumer) = ring::new(OUTPUT_RING_BYTES);
        // The client is started first, because the dialect depends on the library that it loads.
        let _client = server::client(client_name)?;
        let dialect = server::dialect()?;
        let make_io =
            |port: Port<MidiOut>| JackPortIo::Output(JackOutputIo::new(port, consumer, dialect));
        let (port, info) = JackPort::open(target, client_name, None, make_io)?;
        let writer = JackWriter::new(producer, port.state(), dialect, &info);
        Ok((OpenedPort { info, connection: Box::new(port) }, Box::new(writer)))
    }

    /// Changes are reported while any client runs, so the monitor only has to keep one open.
    fn monitor_hotplug(&self) -> Result<Box<dyn HotplugMonitor>> {
        let client = match server::oldest_client() {
            Some(client) => client,
            None => server::client("midiio")?,
        };
        Ok(Box::new(client))
    }
}

impl HotplugMonitor for Arc<JackClient> {
    fn is_alive(&self) -> bool {
        JackClient::is_alive(self)
    }

    fn poll_interval(&self) -> Option<Duration> {
        pipewire::is_loaded().then_some(pipewire::POLL_INTERVAL)
    }
}
