//! midir on ALSA, mended from above: it gets the `alsa` backend's flow control and names.

pub mod input;

use std::collections::HashSet;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use midir::{MidiInput, MidiOutput};
use parking_lot::Mutex;

use super::{POLL, Sending, clients, guarded};
use crate::alsa::gate::Gate;
use crate::alsa::kernel::{Address, Client};
use crate::alsa::sequencer::Sequencer;
use crate::alsa::{self, Alsa, listing};
use crate::error::{Error, Result};
use crate::port_info::{Direction, PortInfo};
use crate::writer::write_each;
use crate::{
    Backend, Changes, Connection, Cutting, Endpoint, Piece, Report, Stop, Writer, Written,
};

pub use alsa::sequencer::MAX_NAME;

/// Each takes one of the machine's 64 clients, and other programs need some too.
const MAX_PORTS: usize = 48;
/// midir's encoder holds back a piece that doesn't fill its buffer, and forgets the SysEx when it
/// grows the buffer. This is the size that it starts with.
const PIECE: usize = 32;

pub struct Platform {
    alsa: Alsa,
    changes: Arc<dyn Changes>,
    observer: Mutex<Option<Arc<Sequencer>>>,
    /// Each open port holds one reference.
    ports: Arc<()>,
}

pub struct Tie {
    observer: Arc<Sequencer>,
    own: Address,
    direction: Direction,
    peer: Option<Address>,
    _counted: Arc<()>,
}

impl Platform {
    pub fn new(changes: Arc<dyn Changes>) -> Self {
        let alsa = Alsa::new(Arc::clone(&changes));
        Self { alsa, changes, observer: Mutex::default(), ports: Arc::default() }
    }

    /// Sound cards are opened directly: midir hides overruns, and can't keep a slow pace.
    pub fn bypass(&self, endpoint: &Endpoint) -> Option<&dyn Backend> {
        matches!(endpoint, Endpoint::Link(info) if info.hardware == Some(true))
            .then_some(&self.alsa)
    }

    /// midir says only that it failed, and lets alsa-lib print why.
    pub fn prepare(&self) -> Result<Arc<Sequencer>> {
        let mut observer = self.observer.lock();
        let opened = observer.take().map_or_else(|| self.alsa.observer(), Ok)?;
        Ok(Arc::clone(observer.insert(opened)))
    }

    /// midir announces nothing.
    pub const fn polling(&self) -> Option<Duration> {
        Some(POLL)
    }

    pub fn list(&self, direction: Direction) -> Result<Vec<PortInfo>> {
        let observer = self.prepare()?;
        let ids = guarded(|| match direction {
            Direction::Input => ids::<MidiInput>(),
            Direction::Output => ids::<MidiOutput>(),
        })?;
        // A port that went away after midir listed it is left out.
        let describe = |id: &String| {
            listing::describe(observer.as_fd(), listing::address(id)?, direction).ok()
        };
        Ok(ids.iter().filter_map(describe).collect())
    }

    pub fn connect<T>(
        &self,
        endpoint: &Endpoint,
        direction: Direction,
        connect: impl FnOnce() -> Result<T>,
    ) -> Result<(T, Tie, PortInfo)> {
        let observer = self.prepare()?;
        let fd = observer.as_fd();
        let own_ports = || {
            let mut addresses = HashSet::new();
            for client in Client::all(fd)?.iter().filter(|it| it.was_opened_by_this_thread()) {
                addresses.extend(client.ports(fd)?.iter().map(|port| port.address));
            }
            Ok(addresses)
        };
        let own_ports = || own_ports().map_err(listing::query_failed);
        let _creating = alsa::CREATING_PORT.lock();
        if Arc::strong_count(&self.ports) > MAX_PORTS {
            return Err(Error::OpenFailed(format!(
                "midir is limited to {MAX_PORTS} ports; use the alsa backend"
            )));
        }
        let before = own_ports()?;
        let connection = connect()?;
        let own = own_ports()?
            .into_iter()
            .find(|port| !before.contains(port))
            .ok_or(Error::Disconnected)?;
        let info = match endpoint {
            Endpoint::Link(info) => info.clone(),
            Endpoint::Virtual(_) => listing::describe(fd, own, direction.opposite())?,
        };
        let (observer, peer) = (Arc::clone(&observer), alsa::target(endpoint));
        Ok((
            connection,
            Tie { observer, own, direction, peer, _counted: Arc::clone(&self.ports) },
            info,
        ))
    }
}

fn ids<C: clients::Client>() -> Result<Vec<String>> {
    Ok(C::get("midiio")?.ports().iter().map(C::system_id).collect())
}

impl Tie {
    pub fn writer(&self, midir: Sending, reporter: Arc<dyn Report>) -> Result<Box<dyn Writer>> {
        let gate = Gate::new(self.own, self.peer, crate::Cargo::Bytes, reporter);
        Ok(Box::new(Gated { midir, observer: Arc::clone(&self.observer), gate }))
    }
}

impl Connection for Tie {
    fn is_alive(&self) -> bool {
        self.peer.is_none_or(|peer| {
            alsa::is_connected(self.observer.as_fd(), self.own, self.direction, peer)
        })
    }
}

struct Gated {
    midir: Sending,
    observer: Arc<Sequencer>,
    gate: Gate,
}

impl Writer for Gated {
    fn write(&mut self, pieces: &[Piece], now: Instant) -> Written {
        let Self { midir, observer, gate } = self;
        let fd = observer.as_fd();
        gate.left_someone_out = false;
        // midir writes to all subscribers, and to none is no error.
        if !gate.is_connected(fd) {
            return Written::stopped(Stop::Gone);
        }
        let written = write_each(pieces, |piece| {
            gate.open(fd, &[piece], now)?;
            // A hung receiver can't be left out: it overflows, which fails the write for it alone.
            let sent = if gate.is_skipping() {
                let _ = gate.listening().next().is_some() && midir.send(piece.bytes).is_ok();
                true
            } else {
                midir.send(piece.bytes).is_ok()
            };
            let taken = if sent { Ok(()) } else { gate.refused(fd) };
            taken.iter().for_each(|()| gate.passed(piece.bytes));
            gate.close(now);
            taken
        });
        Written { missed_by_some: gate.left_someone_out, ..written }
    }

    fn is_flushed(&mut self, now: Instant) -> bool {
        self.gate.is_flushed(now)
    }

    fn cutting(&self) -> Cutting {
        Cutting::Exactly(PIECE)
    }

    fn reaches_hardware(&mut self, now: Instant) -> Option<bool> {
        Some(self.gate.reaches_hardware(self.observer.as_fd(), now))
    }
}
