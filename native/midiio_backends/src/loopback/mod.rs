//! The backend for virtual ports that exist only inside this program. It needs no MIDI system and
//! has no threads, which makes it the simplest example of a backend.
//!
//! - [`LoopbackBackend`] holds a table of virtual ports. Each instance has its own table, so the
//!   ports of one loopback bus are invisible to the others.
//! - [`LoopbackVirtualPort`] is an entry of that table. It holds the sinks of all inputs that
//!   receive from it. A virtual input has one sink and any number of writers, and a virtual output
//!   has one writer and any number of sinks.
//! - [`LoopbackConnection`] is an open input or output, which has either created a virtual port or
//!   connected to one. When the creator closes, all others on that port are disconnected.
//! - [`LoopbackWriter`] calls the sinks directly, on the sender's thread, so it is never full.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use midiio_core::ump::Packet;
use parking_lot::{Mutex, RwLock};

use crate::error::{Error, Result};
use crate::port_info::{Direction, PortInfo};
use crate::{
    Backend, BackendKind, BackendOptions, Connection, Fragmentation, HotplugMonitor, OpenRequest,
    OpenedPort, OutputEvents, Piece, ResolvedTarget, Sink, StopReason, WireFormat, WriteOutcome,
    Writer,
};

const MAX_PIECE_LEN: usize = 16 << 10;

/// The next connection's id. Ids are never reused, so a stale id can't open a different port.
static NEXT_ID: AtomicU64 = AtomicU64::new(1);

pub const KIND: BackendKind = BackendKind {
    make: |_, _| Box::<LoopbackBackend>::default(),
    default_options: BackendOptions::None,
};

/// The virtual ports, each under the id of the connection that created it.
type LoopbackPortTable = Arc<Mutex<BTreeMap<u64, Arc<LoopbackVirtualPort>>>>;

#[derive(Default)]
pub struct LoopbackBackend {
    ports: LoopbackPortTable,
}

struct LoopbackVirtualPort {
    info: PortInfo,
    /// The sinks that receive whatever is written to the port, by the ids of their connections.
    inputs: RwLock<BTreeMap<u64, Arc<dyn Sink>>>,
    /// Whether the connection that created the port has closed.
    is_closed: AtomicBool,
}

struct LoopbackConnection {
    id: u64,
    port: Arc<LoopbackVirtualPort>,
    ports: LoopbackPortTable,
}

struct LoopbackWriter {
    /// The id of the output's connection, by which an input tells its senders apart.
    id: u64,
    wire_format: WireFormat,
    port: Arc<LoopbackVirtualPort>,
}

/// This monitor does nothing, because only this program's own calls can change the ports.
struct LoopbackMonitor;

impl HotplugMonitor for LoopbackMonitor {}

impl LoopbackBackend {
    /// Creates the requested virtual port, or connects to one that exists.
    fn connect(&self, request: OpenRequest, direction: Direction) -> Result<LoopbackConnection> {
        let OpenRequest { target, client, wire_format, .. } = request;
        let id = NEXT_ID.fetch_add(1, Relaxed);
        let mut ports = self.ports.lock();
        let port = match target {
            ResolvedTarget::Link(info) => {
                let port_id = info.id.parse().map_err(|_| Error::Disconnected)?;
                ports.get(&port_id).cloned().ok_or(Error::Disconnected)?
            }
            ResolvedTarget::Virtual(name) => {
                // Others send to a virtual input, so it is listed as an output, and vice versa.
                let info =
                    PortInfo::new(id.to_string(), direction.opposite(), Some(false), client, name);
                let port = Arc::new(LoopbackVirtualPort {
                    info: PortInfo { midi2: wire_format == WireFormat::Packets, ..info },
                    inputs: RwLock::default(),
                    is_closed: AtomicBool::new(false),
                });
                ports.insert(id, Arc::clone(&port));
                port
            }
        };
        Ok(LoopbackConnection { id, port, ports: Arc::clone(&self.ports) })
    }
}

impl Backend for LoopbackBackend {
    fn list(&self, direction: Direction) -> Result<Vec<PortInfo>> {
        let ports = self.ports.lock();
        let infos = ports.values().map(|port| &port.info);
        Ok(infos.filter(|info| info.direction == direction).cloned().collect())
    }

    fn open_input(&self, request: OpenRequest, sink: Arc<dyn Sink>) -> Result<OpenedPort> {
        let connection = self.connect(request, Direction::Input)?;
        connection.port.inputs.write().insert(connection.id, sink);
        Ok(connection.into())
    }

    fn open_output(
        &self,
        request: OpenRequest,
        _: Arc<dyn OutputEvents>,
    ) -> Result<(OpenedPort, Box<dyn Writer>)> {
        let connection = self.connect(request, Direction::Output)?;
        let writer = LoopbackWriter {
            id: connection.id,
            wire_format: request.wire_format,
            port: Arc::clone(&connection.port),
        };
        Ok((connection.into(), Box::new(writer)))
    }

    fn monitor_hotplug(&self) -> Result<Box<dyn HotplugMonitor>> {
        Ok(Box::new(LoopbackMonitor))
    }

    fn carries_packets(&self) -> bool {
        true
    }

    fn is_private(&self) -> bool {
        true
    }
}

impl From<LoopbackConnection> for OpenedPort {
    fn from(connection: LoopbackConnection) -> Self {
        Self { info: connection.port.info.clone(), connection: Box::new(connection) }
    }
}

impl Connection for LoopbackConnection {
    fn is_alive(&self) -> bool {
        !self.port.is_closed.load(Relaxed)
    }
}

impl Drop for LoopbackConnection {
    fn drop(&mut self) {
        // The table has this id only if this connection created the port.
        if self.ports.lock().remove(&self.id).is_some() {
            self.port.is_closed.store(true, Relaxed);
        }
        self.port.inputs.write().remove(&self.id);
    }
}

impl Writer for LoopbackWriter {
    fn write(&mut self, pieces: &[Piece], now: Instant) -> WriteOutcome {
        let inputs = self.port.inputs.read();
        if self.port.is_closed.load(Relaxed) {
            return WriteOutcome::stopped(StopReason::Gone);
        }
        for input in inputs.values() {
            for Piece { bytes, .. } in pieces {
                if self.wire_format == WireFormat::Packets
                    && let Some(packet) = Packet::first_of(bytes)
                {
                    input.feed_packet(self.id, now, packet);
                } else {
                    input.feed(self.id, now, bytes);
                }
            }
        }
        WriteOutcome { taken: pieces.len(), ..WriteOutcome::default() }
    }

    fn fragmentation(&self) -> Fragmentation {
        Fragmentation::AtMost(MAX_PIECE_LEN)
    }

    fn reaches_hardware(&mut self, _: Instant) -> Option<bool> {
        Some(false)
    }
}
