//! Virtual ports inside this program. A write feeds the inputs directly.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use midiio_core::ump::Packet;
use parking_lot::{Mutex, RwLock};

use crate::error::{Error, Result};
use crate::port_info::{Direction, PortInfo};
use crate::{
    Announcer, Backend, Cargo, Connection, Cutting, Endpoint, Kind, Opened, Piece, Report, Request,
    Sink, Stop, Writer, Written,
};

const PIECE: usize = 16 << 10;

/// Ids are never used again, so one that is stale opens nothing.
static NEXT_ID: AtomicU64 = AtomicU64::new(1);

type Cables = Arc<Mutex<BTreeMap<u64, Arc<Cable>>>>;

pub const KIND: Kind = Kind { make: |_| Box::<Loopback>::default(), options: &[] };

#[derive(Default)]
pub struct Loopback {
    cables: Cables,
}

/// A virtual port, and the inputs that hear what is written to it.
struct Cable {
    info: PortInfo,
    inputs: RwLock<BTreeMap<u64, Arc<dyn Sink>>>,
    cut: AtomicBool,
}

/// One open port on a cable. The one that has the cable's id is the virtual port itself.
struct Plug {
    id: u64,
    cable: Arc<Cable>,
    cables: Cables,
}

struct CableWriter {
    id: u64,
    cargo: Cargo,
    cable: Arc<Cable>,
}

impl Loopback {
    fn plug(&self, request: Request, direction: Direction) -> Result<Plug> {
        let Request { endpoint, client, cargo, .. } = request;
        let id = NEXT_ID.fetch_add(1, Relaxed);
        let mut cables = self.cables.lock();
        let cable = match endpoint {
            Endpoint::Link(info) => info.id.parse().ok().and_then(|id| cables.get(&id)),
            Endpoint::Virtual(name) => {
                let info =
                    PortInfo::new(id.to_string(), direction.opposite(), Some(false), client, name);
                let info = PortInfo { midi2: cargo == Cargo::Packets, ..info };
                let cable = Cable { info, inputs: RwLock::default(), cut: AtomicBool::new(false) };
                Some(&*cables.entry(id).or_insert(Arc::new(cable)))
            }
        };
        let cable = cable.cloned().ok_or(Error::Disconnected)?;
        Ok(Plug { id, cable, cables: Arc::clone(&self.cables) })
    }
}

impl Backend for Loopback {
    fn list(&self, direction: Direction) -> Result<Vec<PortInfo>> {
        let cables = self.cables.lock();
        Ok(cables
            .values()
            .map(|cable| &cable.info)
            .filter(|info| info.direction == direction)
            .cloned()
            .collect())
    }

    fn open_input(&self, request: Request, input: Arc<dyn Sink>) -> Result<Opened> {
        let plug = self.plug(request, Direction::Input)?;
        plug.cable.inputs.write().insert(plug.id, input);
        Ok(plug.into())
    }

    fn open_output(
        &self,
        request: Request,
        _: Arc<dyn Report>,
    ) -> Result<(Opened, Box<dyn Writer>)> {
        let plug = self.plug(request, Direction::Output)?;
        let writer =
            CableWriter { id: plug.id, cargo: request.cargo, cable: Arc::clone(&plug.cable) };
        Ok((plug.into(), Box::new(writer)))
    }

    fn announce(&self) -> Result<Box<dyn Announcer>> {
        struct NoNeed;
        impl Announcer for NoNeed {}
        Ok(Box::new(NoNeed))
    }

    fn carries_packets(&self) -> bool {
        true
    }

    fn is_private(&self) -> bool {
        true
    }
}

impl From<Plug> for Opened {
    fn from(plug: Plug) -> Self {
        Self { info: plug.cable.info.clone(), connection: Box::new(plug) }
    }
}

impl Connection for Plug {
    fn is_alive(&self) -> bool {
        !self.cable.cut.load(Relaxed)
    }
}

impl Drop for Plug {
    fn drop(&mut self) {
        if self.cables.lock().remove(&self.id).is_some() {
            self.cable.cut.store(true, Relaxed);
        }
        self.cable.inputs.write().remove(&self.id);
    }
}

impl Writer for CableWriter {
    fn write(&mut self, pieces: &[Piece], now: Instant) -> Written {
        let inputs = self.cable.inputs.read();
        if self.cable.cut.load(Relaxed) {
            return Written::stopped(Stop::Gone);
        }
        for input in inputs.values() {
            for Piece { bytes, .. } in pieces {
                if self.cargo == Cargo::Packets
                    && let Some(packet) = Packet::first_of(bytes)
                {
                    input.feed_packet(self.id, now, packet);
                } else {
                    input.feed(self.id, now, bytes);
                }
            }
        }
        Written { taken: pieces.len(), ..Written::default() }
    }

    fn cutting(&self) -> Cutting {
        Cutting::AtMost(PIECE)
    }

    fn reaches_hardware(&mut self, _: Instant) -> Option<bool> {
        Some(false)
    }
}
